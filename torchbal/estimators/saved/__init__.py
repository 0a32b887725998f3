"""File formats, and the reading of earlier ones."""
