"""Fast likelihoods of the factor and class models, which tests hold equal to those of their Pyro models."""
