# The effect on the treated.
_target_: torchbal.experiments.questions.QuestionScenario
question: treated
