# The paper's exp link, as it produced the tables.
_target_: torchbal.scenarios.PaperScenario
link: exp
