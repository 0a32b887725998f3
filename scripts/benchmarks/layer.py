"""KernelBalanceLayer beside the direct algorithm and general QP layers: B = 50, two arms, γ = 0.2, float64."""

import importlib.util
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import quadprog
import torch
from torch import Tensor

from scripts.benchmarks._measure import Timed, duration, fastest, peak_bytes, print_table
from tests.balance.reference import draw_problem, gaussian, quadratic_terms
from torchbal.balance import RBF, FeatureMap, KernelBalanceLayer
from torchbal.balance.embeddings import row_tiles
from torchbal.errors import TorchbalWarning

DRAWS = 50
GAMMA = 0.2
AGREEMENT = 1e-5
COMPARISON = ("Method", "Time", "Times the first", "Largest difference in a weight")


def direct() -> None:
    """Draws to weights, against Algorithm 1 as the paper states it."""
    z, treatment, policy = _problem(2000)

    def algorithm_1() -> Tensor:
        samples = z.transpose(0, 1).numpy()
        q = sum(gaussian(first, second) for first in samples for second in samples) / DRAWS**2
        g, a = quadratic_terms(q, treatment, policy, GAMMA)
        return torch.from_numpy(quadprog.solve_qp(2 * g, a)[0])

    layer = KernelBalanceLayer(gamma=GAMMA)
    timings = fastest(partial(layer, z, treatment, policy), repeats=30) + fastest(algorithm_1)
    names = "KernelBalanceLayer", "Algorithm 1 with SciPy cdist and quadprog"
    _compare("Draws to weights, n = 2,000", dict(zip(names, timings, strict=True)))


def simplex() -> None:
    """Forward and backward on the simplex. The general solvers are handed their matrices for free."""
    z, treatment, policy = _problem(2000)
    layer = KernelBalanceLayer(gamma=GAMMA, constraint="simplex")
    features = FeatureMap.fit(layer.kernel, z, tolerance=layer.tolerance, max_rank=layer.max_rank)(z)
    from_draws = _with_backward(lambda draws: layer(draws, treatment, policy), z)
    from_features = _with_backward(lambda given: layer.solve_features(given, treatment, policy).weights, features)
    names = "KernelBalanceLayer, from draws", "KernelBalanceLayer, from features"
    timings = dict(zip(names, fastest(from_draws, from_features, repeats=20), strict=True))
    for package, name, build in (
        ("qpth", "qpth, from the dense G and a", _qpth_job),
        ("cvxpylayers", "cvxpylayers, from features", _cvxpylayers_job),
    ):
        if importlib.util.find_spec(package):
            timings[name] = fastest(build(features, treatment, policy))[0]
        else:
            print(f"{package} is not installed, so it is left out.")
    _compare("Simplex, forward and backward, n = 2,000", timings)


def batch() -> None:
    """A batch against a loop over its members."""
    problem = _problem(200, batch=(64,))
    layer = KernelBalanceLayer(gamma=GAMMA)
    together, looped = fastest(partial(layer, *problem), lambda: torch.stack(list(map(layer, *problem))), repeats=5)
    _compare("64 problems, n = 200", {"One batch": together, "A loop": looped})


def million() -> None:
    """Growth with the number of rows, against the kernel evaluations that cannot be avoided."""
    sizes = 100_000, 1_000_000
    # A fresh process has no freed memory to reuse, which would hide part of the peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        peaks = [[pool.submit(_peak, n, backward).result() / 1e9 for backward in (False, True)] for n in sizes]
    layer = KernelBalanceLayer(gamma=GAMMA)
    jobs, ranks = [], []
    for n in sizes:
        problem = _problem(n)
        feature_map = FeatureMap.fit(layer.kernel, problem[0], tolerance=layer.tolerance, max_rank=layer.max_rank)
        bare = [partial(_bare_kernel, kernel, problem[0], feature_map.landmarks) for kernel in (_textbook_rbf, RBF())]
        jobs += [partial(layer, *problem), *bare]
        ranks.append(feature_map.rank)
    seconds = np.reshape([timed.seconds for timed in fastest(*jobs, repeats=3)], (len(sizes), 3))
    table = {
        "Rank r": ranks,
        "Time": [duration(time) for time in seconds[:, 0]],
        "Time over that of 100,000 rows": [f"{time / seconds[0, 0]:.1f}" for time in seconds[:, 0]],
        "Time over n·B·r bare evaluations by torch.exp": [f"{row[0] / row[1]:.2f}" for row in seconds],
        "Time over n·B·r bare evaluations by our RBF": [f"{row[0] / row[2]:.2f}" for row in seconds],
        "Memory beyond the input": [f"{forward:.2f} GB" for forward, _ in peaks],
        "The same with backward": [f"{both:.2f} GB" for _, both in peaks],
        "Size of an (n, B, r) tensor": [f"{8e-9 * n * DRAWS * r:.1f} GB" for n, r in zip(sizes, ranks, strict=True)],
    }
    header = "Rows", *(f"{n:,}" for n in sizes)
    print_table("Draws to weights at scale", header, [(name, *cells) for name, cells in table.items()])


def dimensions() -> None:
    """What the rank cap costs where the rank of Q is high."""
    rows = []
    for p in (4, 10):
        problem = _problem(2000, dimensions=p)
        settings = [{"solver": "dense"}, {"solver": "auto"}] + [
            {"solver": "lowrank", "max_rank": r} for r in (256, 1024)
        ]
        layers = [KernelBalanceLayer(RBF(p**0.5), GAMMA, **setting) for setting in settings]
        with warnings.catch_warnings(action="ignore", category=TorchbalWarning):
            timings = fastest(*(partial(layer.solve, *problem) for layer in layers))
        for layer, (seconds, solution) in zip(layers, timings, strict=True):
            error = (solution.weights - timings[0].result.weights).abs().max()
            rows.append((p, layer.solver, solution.rank, duration(seconds), f"{solution.residual:.1g}", f"{error:.1g}"))
    header = "Dimensions p", "Solver", "Rank", "Time", "Residual", "Largest error in a weight"
    print_table("More latent dimensions, n = 2,000, length scale √p", header, rows)


PARTS = {part.__name__: part for part in (direct, simplex, batch, million, dimensions)}


def main() -> None:
    for part in PARTS.values():
        part()


def _problem(n: int, **shape: object) -> tuple[Tensor, ...]:
    return draw_problem(n, DRAWS, **shape)[:3]


def _compare(title: str, timings: dict[str, Timed]) -> None:
    first = next(iter(timings.values()))
    rows = []
    for name, (seconds, weights) in timings.items():
        difference = (weights - first.result).abs().max()
        remark = "" if difference <= AGREEMENT else f" (above {AGREEMENT:g})"
        rows.append((name, duration(seconds), f"{seconds / first.seconds:,.2f}", f"{difference:.1g}{remark}"))
    print_table(title, COMPARISON, rows)


def _with_backward(solve: Callable[..., Tensor], *inputs: Tensor) -> Callable[[], Tensor]:
    def job() -> Tensor:
        weights = solve(*(value.detach().requires_grad_() for value in inputs))
        weights.square().sum().backward()
        return weights.detach()

    return job


def _qpth_job(features: Tensor, treatment: Tensor, policy: Tensor) -> Callable[[], Tensor]:
    from qpth.qp import QPFunction

    n = len(features)
    terms = quadratic_terms((features @ features.T).numpy(), treatment, policy, GAMMA)
    ones = features.new_ones(n)
    constraints = -ones.diag(), 0 * ones, ones[None], ones.sum()[None]
    return _with_backward(
        lambda g, a: QPFunction(verbose=-1)(2 * g, -a, *constraints)[0], *map(torch.from_numpy, terms)
    )


def _cvxpylayers_job(features: Tensor, treatment: Tensor, policy: Tensor) -> Callable[[], Tensor]:
    """The low-rank form, which has far fewer parameters than the dense G."""
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    n = len(features)
    design = torch.cat([features.T * (treatment == arm) for arm in range(policy.shape[1])])
    target = (policy.T @ features).flatten()
    weights, parameters = cvxpy.Variable(n), [cvxpy.Parameter(tuple(value.shape)) for value in (design, target)]
    loss = cvxpy.sum_squares(parameters[0] @ weights - parameters[1]) + GAMMA * cvxpy.sum_squares(weights)
    problem = cvxpy.Problem(cvxpy.Minimize(loss), [weights >= 0, weights.sum() == n])
    with warnings.catch_warnings(action="ignore"):  # that compiling is slow; it is not timed
        layer = CvxpyLayer(problem, parameters, [weights])
    return _with_backward(lambda *values: layer(*values, solver_args={"eps": 1e-9})[0], design, target)


def _textbook_rbf(x: Tensor, y: Tensor) -> Tensor:
    return (x - y.T).square_().mul_(-0.5).exp_()


def _bare_kernel(kernel: Callable[[Tensor, Tensor], Tensor], z: Tensor, landmarks: Tensor) -> None:
    """The n·B·r kernel values, in the layer's own tiles, thrown away."""
    for _, rows in row_tiles(z[None], DRAWS * len(landmarks)):
        kernel(z[rows].flatten(0, 1), landmarks)


def _peak(n: int, backward: bool) -> int:
    z, treatment, policy = _problem(n)
    forward = partial(KernelBalanceLayer(gamma=GAMMA), treatment=treatment, policy=policy)
    return peak_bytes(_with_backward(forward, z) if backward else partial(forward, z))
