# The hinge curve at a dose of 0.
_target_: torchbal.experiments.responses.ResponseScenario
design: kink
at: 0.0
