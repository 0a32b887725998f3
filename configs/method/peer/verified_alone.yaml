# Least squares in the verified rows.
_target_: torchbal.experiments.measure_peers.VerifiedAlone
