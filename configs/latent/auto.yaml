# A trait per named group of proxies; for a plain list, factors or classes by held-out likelihood.
_target_: torchbal.latent.AutoModel
repairs: true  # test the model, and grow what the data call for
