"""Fitting one model: its likelihood, the fast analytic form that tests hold equal to Pyro's, and its training."""
