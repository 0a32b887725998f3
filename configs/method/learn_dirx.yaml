# Learns a policy by maximizing the estimate of the method `dirx`.
defaults:
  - dirx@method
  - _self_

_target_: torchbal.experiments.learning.BaselineLearning
learner:
  _target_: torchbal.estimators.PolicyLearner
  network: linear
