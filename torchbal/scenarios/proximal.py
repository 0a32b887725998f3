"""Two published designs in which one proxy moves the treatment and another the outcome."""

import numpy as np
import pandas as pd
from scipy.special import expit

from torchbal.scenarios.departures import effect_sample
from torchbal.scenarios.scenario import Sample


def _sample(u: np.ndarray, **columns: np.ndarray) -> Sample:
    return effect_sample(
        pd.DataFrame(columns), u, proxies=["v", "w"], covariates="c*", seen_by_logger="v", affects_outcome="w"
    )


class CuiDesign:
    """Of Cui, Pu, Shi, Miao and Tchetgen Tchetgen, "Semiparametric proximal causal inference"."""

    value = 2.0

    def sample(self, n: int, seed: int = 0) -> Sample:
        rng = np.random.default_rng([3, seed])
        c1, c2 = rng.normal(0.25, 0.25, (2, n))
        treatment = (rng.random(n) < expit(-0.125 * (c1 + c2))).astype(int)
        noise = rng.multivariate_normal(
            np.zeros(3), [[1, 0.25, 0.5], [0.25, 1, 0.5], [0.5, 0.5, 1]], n, method="cholesky"
        )
        v, w, u = 0.25 + 0.25 * (c1 + c2) + np.outer([0.25, 0.125, 0.25], treatment) + noise.T
        outcome = 2.25 + self.value * treatment + 0.5 * (c1 + c2) + 2 * w + u + 0.25 * rng.normal(size=n)
        return _sample(u, v=v, w=w, c1=c1, c2=c2, treatment=treatment, outcome=outcome)


class ZivichDesign:
    """Of Zivich and colleagues, in the ProximalCI folder of the repository pzivich/publications-code."""

    value = -1.0

    def sample(self, n: int, seed: int = 0) -> Sample:
        rng = np.random.default_rng([4, seed])
        c, u, v, w, noise = rng.normal(size=(5, n))
        u = u + c
        v, w = v + u, w + u
        treatment = (rng.random(n) < expit(v + u + c)).astype(int)
        return _sample(u, v=v, w=w, c=c, treatment=treatment, outcome=self.value * treatment + w + u + c + noise)
