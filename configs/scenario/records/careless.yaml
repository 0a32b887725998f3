# Of the rows, 10% give one answer throughout and 8% answer at random.
_target_: torchbal.scenarios.Departures
departures: [careless]
proxies: 8
noise: 1.0
