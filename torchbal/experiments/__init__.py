"""Comparisons of methods on simulated logs, run by Hydra: the application behind `torchbal run`."""
