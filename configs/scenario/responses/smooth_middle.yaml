# The sine curve at a dose of 0.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: smooth
at: 0.0
