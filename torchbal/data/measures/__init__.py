"""Columns that are more than plain values: scores of known reliability, views, and doses."""
