"""Checks of columns against each other, and against the schema of an earlier table."""
