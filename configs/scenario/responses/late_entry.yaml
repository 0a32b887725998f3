# The gain in restricted mean time under a hidden frailty, where rows come under observation late.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: late_entry
