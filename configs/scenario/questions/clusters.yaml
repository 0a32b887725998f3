# The effect, from 50 clusters of unequal size.
_target_: torchbal.experiments.questions.QuestionScenario
question: clusters
