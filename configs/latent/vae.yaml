_target_: torchbal.latent.DeepVAE
dimensions: null  # null: one per named group, or chosen from the data
hidden: 32
