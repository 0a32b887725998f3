# One proxy affects the outcome, which is not declared.
_target_: torchbal.scenarios.Departures
departures: [direct_effect]
