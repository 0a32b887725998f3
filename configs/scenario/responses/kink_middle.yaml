# The hinge curve at a dose of 0.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: kink
at: 0.0
