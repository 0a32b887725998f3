# The hinge curve at a dose of -1.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: skewed_noise
at: -1.6
