# The scenario `linear` for the learning methods. Its true value is the best possible from the proxies.
_target_: torchbal.experiments.learning.LearningScenario
simulator:
  _target_: torchbal.scenarios.load_scenario
  name: linear
