# The scenario as the paper's text prints it, which is not what produced its tables.
_target_: torchbal.scenarios.PaperScenario
link: step
printed: true
