# The kernels, which give way to the deep kernel where a network finds confounding that they miss.
_target_: torchbal.estimators.AutoClass
lengthscales: [0.5, 1.0, 2.0, 4.0]  # in units of the square root of the number of dimensions
gamma: null  # null: averaged by marginal likelihood
linear: true
polynomial: true
relevance: true
unequal_noise: true
max_rank: 160
