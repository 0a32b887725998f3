# A lognormal outcome, under proxies with roles.
_target_: torchbal.experiments.studies.bridges.BridgeScenario
measure: roles
outcome: skewed
