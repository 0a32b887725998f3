"""Departures from a built-in model: how each is modelled, and the score test for it."""
