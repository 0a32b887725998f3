# Amounts spent, over half of them zero.
_target_: torchbal.scenarios.Departures
departures: [many_zeros]
