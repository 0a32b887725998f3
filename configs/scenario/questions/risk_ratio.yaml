# The risk ratio of an outcome that a quarter of the rows have.
_target_: torchbal.experiments.questions.QuestionScenario
question: risk_ratio
