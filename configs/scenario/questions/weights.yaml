# The effect, from a sample that favours high outcomes and has sampling weights.
_target_: torchbal.experiments.questions.QuestionScenario
question: weights
