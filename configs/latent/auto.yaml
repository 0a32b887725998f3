# A trait per named group of proxies; for a plain list, factors or classes by held-out likelihood.
_target_: torchbal.latent.AutoModel
