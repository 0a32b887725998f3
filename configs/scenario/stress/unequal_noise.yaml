# The proxies' noise differs between rows.
_target_: torchbal.scenarios.Departures
departures: [unequal_noise]
