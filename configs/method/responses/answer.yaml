# Answers the question of a scenario in responses/, with the evaluator.
_target_: torchbal.experiments.studies.responses.Responding
balance: ${balance}
