"""What the cells of a column hold: their counts, their labels, dates and answer scales."""
