# A yes/no outcome, under proxies with roles.
_target_: torchbal.experiments.studies.bridges.BridgeScenario
measure: roles
outcome: binary
