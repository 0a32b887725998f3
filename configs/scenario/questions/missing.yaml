# The effect, where a proxy and the treatment decide whether the outcome is missing.
_target_: torchbal.experiments.questions.QuestionScenario
question: missing
