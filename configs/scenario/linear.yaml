# The paper's linear link, as it produced the tables.
_target_: torchbal.scenarios.PaperScenario
link: linear
