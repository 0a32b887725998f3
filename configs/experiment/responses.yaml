# @package _global_
# A censored time, and effects that differ or do not.
scenarios: [responses/frailty, responses/row_effects, responses/constant_effect]
sizes: [1000]
replicates: 100
methods: [responses/answer]
batch_size: 4
