# Two departures at once.
_target_: torchbal.scenarios.Departures
departures: [u_shaped, informative_gaps]
