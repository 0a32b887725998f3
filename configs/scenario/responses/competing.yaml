# The change in the time lost to one of two competing events, under a hidden frailty.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: competing
