"""Passes over a log, the variance of an estimate, and the checks of a fit."""
