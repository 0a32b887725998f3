# A censored lognormal time, under two views.
_target_: torchbal.experiments.studies.bridges.BridgeScenario
measure: views
outcome: censored
