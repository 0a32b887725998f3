# The run's latent model and PolicyValueLayer, for a whole batch at once. It chooses no repairs.
_target_: torchbal.estimators.methods.Batched
precision: float64  # or float32, for the products over the draws
