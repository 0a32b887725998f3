"""What the terminal, the JSON, the tables and the report show. They render it, and compute no result themselves.

`Results` has an `Answer` for each outcome. An answer has a `Comparison` for all rows and for each group, and a
comparison has a `Quantity` for each policy's value, difference and ratio. Each figure is computed when first read.
"""
