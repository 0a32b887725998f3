# The 0.9 quantile, under proxies with roles.
_target_: torchbal.experiments.studies.bridges.BridgeScenario
measure: roles
outcome: normal
share: 0.9
