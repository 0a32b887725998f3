"""Choosing a model: the families, the comparison of their sizes, the search for repairs, and refits."""
