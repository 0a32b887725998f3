"""Defining a model: the Pyro models and guides, their shared parts, and their starting values."""
