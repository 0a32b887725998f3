# PolicyEvaluator with the function class balance/adversarial, whatever the run's is.
defaults:
  - /balance: adversarial
  - _self_

_target_: torchbal.estimators.methods.Evaluator
