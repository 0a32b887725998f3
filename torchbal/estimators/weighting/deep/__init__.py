"""Function classes whose features a network learns. The kernels' own path does all the rest."""
