# The paper's step link, as it produced the tables.
_target_: torchbal.scenarios.PaperScenario
link: step
