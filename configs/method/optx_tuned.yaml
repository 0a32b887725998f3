# The standardized proxies, balanced and tuned as the evaluator does the latent confounders.
_target_: torchbal.estimators.methods.TunedOptX
