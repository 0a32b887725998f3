# A lognormal dose, at a high value.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: skewed
at: 3.0
