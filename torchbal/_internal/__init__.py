"""Private helpers that every folder may import. None of them knows about policies or latent models."""
