# Answers the question of a scenario in questions/, with the evaluator and one trait.
_target_: torchbal.experiments.questions.Answering
latent:
  _target_: torchbal.latent.FactorModel
  factors: 1
training: ${trainer}
balance: ${balance}
