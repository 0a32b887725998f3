"""A dose: the prior of its curve, and the choice of its features."""
