# A parabola whose slope depends on the hidden trait, at a high dose.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: interacting
at: 1.5
