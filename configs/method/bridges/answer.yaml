# Answers the question of a scenario in bridges/, with the default latent model.
_target_: torchbal.experiments.studies.bridges.Bridging
balance: ${balance}
