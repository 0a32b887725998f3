# Skewed lab values with gaps, of which a quarter lie below a detection limit.
_target_: torchbal.scenarios.Departures
departures: [detection_limits]
