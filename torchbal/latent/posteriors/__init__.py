"""Using a fitted model: its draws, the recipe that builds it again, and its saved form."""
