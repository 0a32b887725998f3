"""The questions that a fitted log is asked, and the way from each to its estimate."""
