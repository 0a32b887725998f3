# The hinge curve at a dose of -1.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: interacting
at: 1.5
