# PolicyEvaluator with the default model, trained by Lightning. A batch of replicates trains as one stack.
defaults:
  - /trainer@training: variational
  - _self_

_target_: torchbal.estimators.methods.Evaluator
latent:
  _target_: torchbal.latent.AutoModel
balance: ${balance}
