# The gain in restricted mean time, under a hidden frailty and uneven censoring.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: frailty
