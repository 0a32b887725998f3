# PolicyEvaluator with the function class balance/deep_kernel, whatever the run's is.
defaults:
  - /balance: deep_kernel
  - _self_

_target_: torchbal.estimators.methods.Evaluator
