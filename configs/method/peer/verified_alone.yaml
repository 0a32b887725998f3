# Least squares in the verified rows.
_target_: torchbal.experiments.studies.measure_peers.VerifiedAlone
