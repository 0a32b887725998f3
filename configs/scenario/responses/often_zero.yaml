# A dose that is zero in over half of the rows, where the curve jumps, at a low positive value.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: often_zero
at: 1.3
