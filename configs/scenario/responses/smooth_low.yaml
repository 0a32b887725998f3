# The sine curve at a dose of -1.
_target_: torchbal.experiments.responses.ResponseScenario
design: smooth
at: -1.0
