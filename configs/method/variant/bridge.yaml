# PolicyEvaluator with a linear proximal bridge in place of a latent model.
_target_: torchbal.estimators.methods.Evaluator
latent:
  _target_: torchbal.latent.ProximalBridge
balance: ${balance}
training: ${trainer}
