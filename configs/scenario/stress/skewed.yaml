# The trait is skewed.
_target_: torchbal.scenarios.Departures
departures: [skewed]
