# PolicyEvaluator with the function class balance/kernel, which never turns to a network.
defaults:
  - /balance: kernel
  - _self_

_target_: torchbal.estimators.methods.Evaluator
