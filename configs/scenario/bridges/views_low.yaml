# The 0.1 quantile, under two views.
_target_: torchbal.experiments.studies.bridges.BridgeScenario
measure: views
outcome: normal
share: 0.1
