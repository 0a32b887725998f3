"""Quadratic programs: their forms, the methods that solve them, and the one check that every solution passes."""
