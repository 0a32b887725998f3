# A censored lognormal time, under proxies with roles.
_target_: torchbal.experiments.studies.bridges.BridgeScenario
measure: roles
outcome: censored
