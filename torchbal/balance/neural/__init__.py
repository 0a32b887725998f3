"""Balancing over networks, by cutting planes."""
