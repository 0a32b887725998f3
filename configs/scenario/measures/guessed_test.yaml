# Twelve test items, on which some only guess.
_target_: torchbal.scenarios.texts_and_tests.GuessedTest
