# Whether the test of heterogeneity rejects a constant effect.
_target_: torchbal.experiments.responses.ResponseScenario
design: constant_effect
