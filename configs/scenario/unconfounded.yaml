# The paper's step scenario with the treatment decided by a fair coin.
_target_: torchbal.scenarios.PaperScenario
link: step
confounding: 0.0
