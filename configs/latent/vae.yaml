_target_: torchbal.latent.DeepVAE
dimensions: null  # null: one per named group, or chosen from the data
hidden: 32
ensemble: 8  # copies whose spread gives the model's own error
encoder: null  # your own networks, each with _partial_: true and the number of inputs as its first argument
decoder: null
