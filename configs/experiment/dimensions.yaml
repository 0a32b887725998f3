# @package _global_
# The default with 10 and 20 hidden traits and their true posterior.
scenarios:
  - dimensions/product_10
  - dimensions/fold_10
  - dimensions/ring_10
  - dimensions/saddle_10
  - dimensions/largest_10
  - dimensions/product_20
  - dimensions/fold_20
  - dimensions/ring_20
  - dimensions/saddle_20
  - dimensions/largest_20
  - dimensions/product_10_linear
  - dimensions/fold_20_linear
sizes: [1000]
replicates: 50
methods: [evaluator]
batch_size: 5
