# Whether a proxy is missing depends on the trait.
_target_: torchbal.scenarios.Departures
departures: [informative_gaps]
