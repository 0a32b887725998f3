# PolicyEvaluator with the default model as it stands, whatever the data show.
_target_: torchbal.estimators.methods.Evaluator
latent:
  _target_: torchbal.latent.AutoModel
balance: ${balance}
training: ${trainer}
repairs: false
