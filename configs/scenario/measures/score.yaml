# One score of reliability 0.7, and a curved outcome.
_target_: torchbal.scenarios.measures.NoisyScore
