# @package _global_
# Two curves at three doses each, and four other designs at one.
scenarios:
  - responses/smooth_low
  - responses/smooth_middle
  - responses/smooth_high
  - responses/kink_low
  - responses/kink_middle
  - responses/kink_high
  - responses/interacting
  - responses/skewed
  - responses/often_zero
  - responses/skewed_noise
sizes: [1000]
replicates: 100
methods: [responses/answer, responses/on_proxies]
batch_size: 4
