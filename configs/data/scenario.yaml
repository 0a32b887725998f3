# One simulated log, from a file of the group `scenario`.
scenario: step
rows: 2000
seed: 0
