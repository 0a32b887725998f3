# The gain from a policy that is made from a column without a role.
_target_: torchbal.experiments.questions.QuestionScenario
question: outside_policy
