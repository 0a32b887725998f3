"""Tests on the data that choose the parts of a specification."""
