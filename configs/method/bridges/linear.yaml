# The same, with the linear bridge.
_target_: torchbal.experiments.studies.bridges.Bridging
balance: ${balance}
latent: {_target_: torchbal.latent.ProximalBridge}
