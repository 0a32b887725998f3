# Two proxies share 70% of their noise.
_target_: torchbal.scenarios.Departures
departures: [shared_noise]
