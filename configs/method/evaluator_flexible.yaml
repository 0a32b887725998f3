# PolicyEvaluator with a latent model of its own, whatever the run's posterior is.
defaults:
  - evaluator
  - /latent: flexible
  - _self_
