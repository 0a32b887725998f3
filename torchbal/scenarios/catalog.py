"""The paper's scenario, and the others that ship as configs."""

from importlib.resources import files

from hydra.utils import instantiate
from omegaconf import OmegaConf

from torchbal.errors import DataError
from torchbal.scenarios.proxies import Proxies
from torchbal.scenarios.simulator import Simulator

_LOADINGS = (1.0, -2.0, -1.0, 2.0, 4.0, 0.0, -2.0, -1.0, -3.0, 1.0)
_POLICY = (-0.1, 0.2, 0.2, -0.1, -0.1, -0.1, 0.1, 0.1, 0.1, -0.1)


class PaperScenario(Simulator):
    """The scenario of Bennett and Kallus (2019): one latent dimension, ten proxies and two treatments.

    Args:
        link: "step", "exp", "cubic" or "linear".
        printed: Follow the paper's text instead of what produced its tables. The proxies then have standard
            deviation 2 and not 4, the step is 3·1{w ≥ 0} − 6 and not 3·sign(w), and the noise has standard
            deviation 0.1 inside the link and not 0.01 after it.
        confounding: The slope of the first treatment's logit in Z, and minus that of the second.
    """

    def __init__(self, link: str = "step", *, printed: bool = False, confounding: float = 0.5) -> None:
        super().__init__(
            proxies=[Proxies([[loading] for loading in _LOADINGS], noise=2.0 if printed else 4.0)],
            treatment_slopes=[[confounding], [-confounding]],
            outcome_slopes=[[1.0], [-0.5]],
            policy_slopes=[_POLICY, [-slope for slope in _POLICY]],
            link="printed_step" if printed and link == "step" else link,
            index_noise=0.1 if printed else 0.0,
            outcome_noise=0.0 if printed else 0.01,
        )


def load_scenario(name: str) -> Simulator:
    """Build a scenario of `torchbal run`.

    Args:
        name: As in `scenario=NAME`, such as "multi" or "stress/skewed".
    """
    folder = files("torchbal.configs") / "scenario"
    places = {"": folder} | {f"{each.name}/": each for each in folder.iterdir() if each.is_dir()}
    paths = {prefix + path.name: path for prefix, place in places.items() for path in place.iterdir()}
    configs = {key.removesuffix(".yaml"): path for key, path in paths.items() if key.endswith(".yaml")}
    if name not in configs:
        raise DataError(f"There is no scenario {name!r}. Choose from {', '.join(sorted(configs))}.")
    return instantiate(OmegaConf.create(configs[name].read_text(encoding="utf-8")), _convert_="all")
