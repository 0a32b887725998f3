# 10 hidden traits, of which three directions confound, and two more do so linearly.
_target_: torchbal.scenarios.dimensions.ManyDimensions
shape: product
dimensions: 10
linear: true
