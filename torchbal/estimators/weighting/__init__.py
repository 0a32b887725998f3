"""Function classes: from draws to features to weights."""
