# About 3% of the rows have the event.
_target_: torchbal.scenarios.departures.RareOutcome
