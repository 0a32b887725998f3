# Two departures at once.
_target_: torchbal.scenarios.Departures
departures: [response_style, direct_effect]
