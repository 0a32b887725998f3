# A causal forest from R's grf, for responses/row_effects.
_target_: torchbal.experiments.studies.responses.CausalForest
