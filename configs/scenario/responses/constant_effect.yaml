# Whether the test of heterogeneity rejects a constant effect.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: constant_effect
