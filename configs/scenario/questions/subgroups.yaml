# The effect in one group of a column without a role, less that in the other.
_target_: torchbal.experiments.questions.QuestionScenario
question: subgroups
