"""Every kind of repair, and every test for one."""

from collections.abc import Callable

from torchbal.latent.defining.measured import Repair
from torchbal.latent.repairs import careless, dependence, logger, proxies, shape

# A saved file names one of these keys with the repair's settings, so neither ever changes its meaning.
KINDS: dict[str, Callable[..., Repair]] = {
    cls.kind: cls
    for cls in (
        dependence.SharedNoise,
        dependence.ResponseStyle,
        dependence.FurtherLoading,
        proxies.CovariatePaths,
        proxies.HeavyTails,
        proxies.Missingness,
        logger.SeenProxy,
        logger.TraitCurve,
        logger.CovariateCurve,
        shape.TraitShape,
        careless.Careless,
    )
}

# Missingness is tested apart, because a model of it has the likelihood of other data.
OF_THE_LOGGER = (logger.propose_seen, logger.propose_trait_curves, logger.propose_covariate_curves)
TESTS = (
    careless.propose_careless,
    dependence.propose_nuisance,
    dependence.propose_loadings,
    proxies.propose_paths,
    proxies.propose_tails,
    *OF_THE_LOGGER,
    shape.propose_shapes,
)
