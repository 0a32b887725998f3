# Overdispersed counts.
_target_: torchbal.scenarios.Departures
departures: [counts]
