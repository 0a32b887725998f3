# The classical correction for a known reliability.
_target_: torchbal.experiments.measure_peers.Disattenuated
