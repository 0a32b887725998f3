# The paper's cubic link, as it produced the tables.
_target_: torchbal.scenarios.PaperScenario
link: cubic
