# A yes/no outcome, under two views.
_target_: torchbal.experiments.studies.bridges.BridgeScenario
measure: views
outcome: binary
