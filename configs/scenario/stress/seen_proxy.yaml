# The logger saw one proxy, which is not declared.
_target_: torchbal.scenarios.Departures
departures: [seen_proxy]
