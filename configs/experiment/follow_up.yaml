# @package _global_
# Delayed entry, competing events and replicates, each under a hidden frailty.
scenarios: [responses/late_entry, responses/competing, responses/replicates]
sizes: [1000]
replicates: 100
methods: [responses/answer, responses/on_proxies]
batch_size: 4
