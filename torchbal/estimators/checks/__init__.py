"""Looks at a fit, which change none of its estimates: diagnostics, other methods, and sensitivity."""
