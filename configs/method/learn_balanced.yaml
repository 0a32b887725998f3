# Learns a policy through the balancing layer, on the run's posterior.
_target_: torchbal.experiments.learning.BalancedLearning
learner:
  _target_: torchbal.estimators.PolicyLearner
  network: linear
  penalty: 1.0
  holdout: 0.3
