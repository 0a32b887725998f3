"""Small regressions on a sample of the log, which shape the kernel regression."""
