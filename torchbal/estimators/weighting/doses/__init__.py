"""A dose: its axis, the products of its features with the confounders', and their prior."""
