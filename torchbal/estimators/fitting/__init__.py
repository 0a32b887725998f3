"""Fits a specification to a log, and never changes it: the passes, the weights and the variance."""
