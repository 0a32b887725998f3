# The risk without treatment of an outcome that 1% of the rows have.
_target_: torchbal.experiments.questions.QuestionScenario
question: rare_risk
