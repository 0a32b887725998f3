# The chance of treatment, and the outcome, are U-shaped in the trait.
_target_: torchbal.scenarios.Departures
departures: [u_shaped]
