# Learns a policy by maximizing the estimate of the method `ips`.
defaults:
  - ips@method
  - _self_

_target_: torchbal.experiments.learning.BaselineLearning
learner:
  _target_: torchbal.estimators.PolicyLearner
  network: linear
