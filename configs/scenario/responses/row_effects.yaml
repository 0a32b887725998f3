# The RMSE of each row's effect.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: row_effects
