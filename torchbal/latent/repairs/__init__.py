"""Departures from a built-in model: how each is modelled, the test for it, and the search over them."""
