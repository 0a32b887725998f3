# The sine curve at a dose of 1.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: smooth
at: 1.0
