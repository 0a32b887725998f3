# The gain in restricted mean time, where the frailty is read once, and again in a tenth of the rows.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: replicates
