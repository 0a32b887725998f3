# All proxies share a response style, and a third are keyed in reverse.
_target_: torchbal.scenarios.Departures
departures: [response_style]
