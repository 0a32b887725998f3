"""The deep kernel of saved models whose tuning lacks `shared_networks`. It is kept so that they give their answers."""
