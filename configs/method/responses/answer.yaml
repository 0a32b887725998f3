# Answers the question of a scenario in responses/, with the default evaluator.
_target_: torchbal.experiments.studies.responses.Responding
