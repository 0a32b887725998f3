"""Doubts about columns that can be encoded, and may yet mean something else."""
