# PolicyEvaluator with a proximal bridge in which both stages may bend.
_target_: torchbal.estimators.methods.Evaluator
latent:
  _target_: torchbal.latent.ProximalBridge
  kernel: true
balance: ${balance}
training: ${trainer}
