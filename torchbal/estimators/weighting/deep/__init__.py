"""A kernel on learned features: the network, its training, and the function class that cross-fits it."""
