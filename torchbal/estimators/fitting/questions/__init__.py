"""The questions that a fitted log is asked: for whom, adjusted for what, and what else the answer could be."""
