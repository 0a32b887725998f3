# Counts of words, whose three topics confound.
_target_: torchbal.scenarios.texts_and_tests.WordCounts
