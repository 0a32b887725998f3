_target_: torchbal.latent.GaussianMixture
classes: null  # null: chosen from the data
rank: 1
