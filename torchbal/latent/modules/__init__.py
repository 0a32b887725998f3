"""The built-in Pyro models, and the parts that they share."""
