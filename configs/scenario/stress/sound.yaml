# The default model is right.
_target_: torchbal.scenarios.Departures
departures: []
