"""A dose: the knots of its curve, and the products of its features with the confounders'."""
