# Two departures at once.
_target_: torchbal.scenarios.Departures
departures: [shared_noise, seen_proxy]
