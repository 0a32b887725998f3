# The classical correction for a known reliability.
_target_: torchbal.experiments.studies.measure_peers.Disattenuated
