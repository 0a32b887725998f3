"""`PolicyValueLayer` against plain references, finite differences, its own members alone, and the evaluator."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch.autograd import gradcheck
from torch.nn.functional import pad

import torchbal as tb
from torchbal.balance import RBF, Box, KernelBalanceLayer, PolicyValueLayer
from torchbal.balance.evaluation import BoundKernel
from torchbal.balance.line import line_features, line_tables
from torchbal.balance.solvers.systems import ArmSystem
from torchbal.latent import Draws

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
FIELDS = ("value", "stderr", "weights", "influence", "bias", "shares")


def simulated(batch=(), n=120, draws=6, traits=1, arms=2, seed=0):
    """Draws, treatments, outcomes, a policy and log weights."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*batch, n, *shape, generator=generator, dtype=torch.float64)

    z = normal(traits)
    treatment = (z[..., :1] * torch.linspace(-0.7, 0.7, arms) + normal(arms)).argmax(-1)
    outcome = z[..., 0] + z[..., -1].sin() + treatment + normal() * (0.4 + 0.2 * z[..., 0].abs())
    return (
        z[..., None, :] + 0.4 * normal(draws, traits),
        treatment,
        outcome,
        normal(arms).softmax(-1),
        0.3 * normal(draws),
    )


def on_classes(inputs):
    """The same log, whose draws are the indicators of as many classes."""
    z, *rest, logs = inputs
    return torch.eye(z.shape[-2]).to(z).expand(*z.shape[:-1], -1).clone(), *rest, logs + z[..., 0]


def design(batch=(), n=120):
    generator = torch.Generator().manual_seed(1)
    weights = torch.rand(*batch, n, generator=generator, dtype=torch.float64) + 0.2
    return {"sampling_weights": weights, "clusters": 7 * torch.randint(n // 3, (*batch, n), generator=generator) - 20}


def assert_same(found, expected, place=(), fields=FIELDS, atol=1e-8):
    for name in fields:
        torch.testing.assert_close(getattr(found, name)[place], getattr(expected, name), atol=atol, rtol=0, msg=name)


def test_one_setting_is_the_papers_qp_with_the_error_of_a_plain_ridge_regression():
    z, treatment, outcome, policy, logs = simulated(n=50)
    features = torch.cat([z.mean(1).sin(), z.mean(1).cos(), z.mean(1) ** 2], -1)
    shares = torch.zeros(2, 1, 4, 1).index_fill(2, torch.tensor(0), 1.0)  # no linear component
    layer = PolicyValueLayer(gamma=0.7, unequal_noise=False)
    found = layer(z, treatment, outcome, policy, logs, shares=shares, features=features[None])

    x, t, y, pi = (each.numpy() for each in (features, treatment, outcome, policy))
    gram, arms = x @ x.T, np.eye(2)[t]
    system = np.block([[gram * (t[:, None] == t) + 0.7 * np.eye(50), arms], [arms.T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, np.r_[((gram @ pi) * arms).sum(1), pi.sum(0)])[:50]

    def ridge(rows):
        inputs = np.c_[np.ones(50), x]
        return inputs @ np.linalg.solve(
            inputs[rows].T @ inputs[rows] + np.diag([0, 0.7, 0.7, 0.7]), y[rows] @ inputs[rows]
        )

    held_out = np.array([y[i] - ridge((t == t[i]) & (np.arange(50) != i))[i] for i in range(50)])
    scores = (pi * np.c_[ridge(t == 0), ridge(t == 1)]).sum(1) + weights * held_out
    np.testing.assert_allclose(found.weights, weights, atol=1e-9)
    np.testing.assert_allclose(found.influence, scores - scores.mean(), atol=1e-9)
    assert found.value.item() == pytest.approx(np.mean(weights * y))
    assert found.stderr.item() == pytest.approx(np.hypot(scores.std() / 50**0.5, found.bias.item()))


@pytest.mark.parametrize(("traits", "arms", "designed"), [(1, 2, False), (1, 3, True), (3, 2, False), (2, 2, True)])
def test_a_member_of_a_batch_equals_that_problem_alone(traits, arms, designed):
    inputs, more = simulated((2, 2), traits=traits, arms=arms), design((2, 2)) if designed else {}
    inputs[2][0, 1] = (inputs[2][0, 1] > 0.5).double()  # This member alone gets no model of its noise.
    inputs[2][1, 1] *= 1e4
    layer = PolicyValueLayer(max_rank=24)
    found = layer(*inputs, **more)
    for place in [(0, 0), (0, 1), (1, 0)]:
        alone = layer(*(each[place] for each in inputs), **{name: each[place] for name, each in more.items()})
        assert_same(found, alone, place)


def test_a_batch_in_tiles_equals_the_batch_at_once(monkeypatch):
    inputs, layer = simulated((2, 3)), PolicyValueLayer()
    inputs[0][0, 1] = inputs[0][0, 1].sinh()  # Its tails give this member more landmarks than the others have.
    expected, slopes = layer._with_draw_slopes(*inputs)
    monkeypatch.setattr("torchbal.balance.embeddings._MEMBER_VALUES", 1)
    found, tiled = layer._with_draw_slopes(*inputs)
    assert_same(found, expected)
    torch.testing.assert_close(tiled, slopes, atol=1e-10, rtol=0)


def test_points_that_all_rows_share_give_the_answer_of_any_other_draws():
    shared, other = on_classes(simulated(draws=3)), simulated(draws=3, traits=3)
    found, slopes = PolicyValueLayer()._with_draw_slopes(*map(torch.stack, zip(shared, other, strict=True)))
    alone, own_slopes = PolicyValueLayer()._with_draw_slopes(*shared)
    assert_same(found, alone, 0)
    torch.testing.assert_close(slopes[0], own_slopes, atol=1e-10, rtol=0)


def exact_features(z, logs):
    """Of the default kernels in one dimension, from the whole matrix Q of each."""
    mass = logs.softmax(-1)
    z = z[..., 0] - (mass * z[..., 0]).sum(1).mean()
    z = z / (mass * z**2).sum(1).mean().sqrt()
    x, y = z[:, :, None, None], z[None, None]
    kernels = [(-((x - y) ** 2) / (2 * scale**2)).exp() for scale in (0.5, 1, 2, 4)] + [(1 + x * y) ** 3 / 8]
    values, vectors = torch.linalg.eigh(torch.einsum("ib,kibjc,jc->kij", mass, torch.stack(kernels), mass))
    return vectors * values[:, None].clamp(min=0).sqrt()


@pytest.mark.parametrize(
    ("shape", "gap"),
    [(lambda z: z, 0.002), (torch.sinh, 0.02), (lambda z: z[:, :1].exp() + 0.01 * z, 0.002)],
    ids=["normal", "heavy tails within rows", "skewed and sharp"],
)
def test_the_shortcuts_in_one_dimension_hardly_move_the_answer(shape, gap):
    z, *rest = simulated()
    found = PolicyValueLayer(unequal_noise=False)(z := shape(z), *rest)
    exact = PolicyValueLayer(unequal_noise=False)(z, *rest, features=exact_features(z, rest[-1]))
    assert (found.value.item(), found.stderr.item()) == pytest.approx(
        (exact.value.item(), exact.stderr.item()), abs=gap * exact.stderr.item()
    )


@pytest.mark.parametrize("kind", ["one trait", "two traits", "classes", "own kernel"])
def test_the_slopes_in_closed_form_are_those_of_autograd_for_one_setting(kind, monkeypatch):
    inputs = simulated(n=60, draws=3, traits=2 if kind == "two traits" else 1)
    *inputs, logs = on_classes(inputs) if kind == "classes" else inputs
    layer = PolicyValueLayer(kernel=RBF() if kind == "own kernel" else None, gamma=0.5, unequal_noise=False)

    def second_setting(systems, products, facts, grid, tuning):
        shares = facts.new_zeros(len(facts), len(systems), 4, 1)
        shares[0, -1, 1] = shares[1, 0, 2] = 1
        return shares, torch.ones_like(shares)

    monkeypatch.setattr("torchbal.balance.value.steps.setting_shares", second_setting)
    monkeypatch.setattr(
        "torchbal.balance.value.pilot.relevance", lambda means, *_: torch.ones_like(means.features[:, 0])
    )
    monkeypatch.setattr("torchbal.balance.means.standardize", lambda draws, weights: [draws])
    weights = design(n=60)["sampling_weights"]
    found, slopes = layer._with_draw_slopes(*inputs, logs, weights)
    expected = layer(*inputs, logs.requires_grad_(), weights)
    assert_same(found, expected)
    torch.testing.assert_close(slopes, torch.autograd.grad(expected.value, logs)[0], atol=1e-3 * slopes.std(), rtol=0)


def test_the_slopes_of_the_tuned_average_are_close_to_those_at_fixed_shares():
    *inputs, logs = simulated(n=400)
    found, slopes = PolicyValueLayer()._with_draw_slopes(*inputs, logs)
    (expected,) = torch.autograd.grad(
        PolicyValueLayer()(*inputs, logs.requires_grad_(), shares=found.shares).value, logs
    )
    assert (slopes - expected).norm() < 0.2 * expected.norm()


@pytest.mark.parametrize("traits", [2, 3])
def test_kernel_values_in_single_precision_hardly_move_the_answer(traits):
    z, *rest = simulated(traits=traits)
    found, expected = (
        PolicyValueLayer(precision=each)(z.requires_grad_(), *rest) for each in (torch.float32, torch.float64)
    )
    assert found.value.dtype == torch.float64
    assert 0 < (found.value - expected.value).abs() < 1e-3 * expected.stderr
    slopes, exact = (torch.autograd.grad(each.value, z)[0] for each in (found, expected))
    assert (slopes - exact).norm() < 0.01 * exact.norm()
    with pytest.raises(tb.DataError, match="precision must be"):
        PolicyValueLayer(precision=torch.float16)


def test_one_dimension_has_no_products_to_round():
    assert_same(PolicyValueLayer(precision=torch.float32)(*simulated()), PolicyValueLayer()(*simulated()), atol=0)


def test_features_on_a_line_have_the_inner_products_of_each_rbf():
    z = torch.linspace(-1, 1, 301, dtype=torch.float64)[None, :, None, None] * torch.tensor([2.0, 16.0]).view(
        2, 1, 1, 1
    )
    scales = (0.5, 1.0, 2.0, 4.0)
    finest, smoother = line_features(
        BoundKernel(RBF(0.5), {}), scales, line_tables(scales), z, torch.ones_like(z[..., 0])
    )
    features, inner = finest.means(), slice(100, 201)
    for scale, own in zip(scales, [features, *(features @ turn for turn in smoother)], strict=True):
        gaps = own @ own.mT - (-((z[..., 0] - z[..., 0].mT) ** 2) / (2 * scale**2)).exp()
        assert gaps[:, inner, inner].abs().max() < 2e-3
        assert gaps.abs().max() < 0.02


def test_a_draw_beyond_all_landmarks_keeps_its_linear_part():
    z, treatment, _, policy, _ = simulated(n=1000, draws=1)
    z[0] = 300.0
    found = PolicyValueLayer()(z.requires_grad_(), treatment, z.detach()[:, 0, 0] + treatment, policy)
    assert found.value.item() == pytest.approx((z[:, 0, 0] + policy[:, 1]).mean().item(), abs=0.01)
    assert torch.autograd.grad(found.value, z)[0].isfinite().all()


def test_gradients_follow_the_directions_that_are_kept():
    z, treatment, outcome, policy, logs = simulated(n=24, draws=8)

    def outputs(z, logs):
        found = PolicyValueLayer()(z, treatment, outcome, policy, logs)
        return found.value, found.stderr

    assert gradcheck(outputs, [z.requires_grad_(), logs.requires_grad_()], fast_mode=True, atol=1e-7, rtol=1e-4)


def test_sums_are_solved_despite_a_rough_decomposition_and_have_first_derivatives_only(monkeypatch):
    layer, rows = KernelBalanceLayer(gamma=0.1, constraint="arm_sums"), simulated(traits=6)[0].mean(1)
    expected, factor = torch.linalg.solve(rows.T @ rows + 0.1 * torch.eye(6).double(), rows[0]), ArmSystem.factor
    with monkeypatch.context() as patch:
        patch.setattr(ArmSystem, "factor", lambda *given: lambda stack: 0.999 * factor(*given)(stack))
        torch.testing.assert_close(layer.solve_moments(rows.T @ rows, rows[:1])[0], expected, atol=1e-13, rtol=0)

    def solved(rows):
        return layer.solve_moments(rows.T @ rows, rows[:1])

    assert gradcheck(solved, rows[:9].requires_grad_())
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(solved(rows.requires_grad_()).sum(), rows, create_graph=True)


def test_an_arm_that_one_member_lacks_is_refused_only_if_the_policy_uses_it():
    z, treatment, outcome, policy, _ = simulated((2,), arms=3)
    treatment[0] = treatment[0].clamp(max=1)
    with pytest.raises(tb.DataError, match=r"treatment \[0, 2\]"):
        PolicyValueLayer()(z, treatment, outcome, policy)
    policy = pad(policy[..., :2].softmax(-1), (0, 1)).requires_grad_()
    found = PolicyValueLayer()(z.requires_grad_(), treatment, outcome, policy)
    assert_same(found, PolicyValueLayer()(z[0], treatment[0], outcome[0], policy[0, :, :2]), 0, FIELDS[:-1])
    assert all(each.isfinite().all() for each in torch.autograd.grad((found.value + found.stderr).sum(), [z, policy]))


def test_policies_share_a_fit_and_their_difference_has_the_paired_error():
    z, treatment, outcome, policy, logs = simulated()
    policies = torch.stack([policy, policy.flip(1), policy - policy.flip(1)])
    found = PolicyValueLayer()(z, treatment, outcome + 1e6, policies, logs, **design())
    assert found.shares.shape == (2, 5, 4, 25)
    for name in ("value", "weights", "influence"):
        first, second, difference = getattr(found, name)
        torch.testing.assert_close(first - second, difference, atol=1e-7, rtol=0)
    assert_same(found, PolicyValueLayer()(z, treatment, outcome, policies[2], logs, **design()), 2, FIELDS[:-1], 1e-7)


def test_units_do_not_matter_and_a_constant_outcome_is_its_own_value():
    z, treatment, outcome, policy, logs = simulated(traits=2)
    found = PolicyValueLayer()(z, treatment, outcome, policy, logs)
    other = PolicyValueLayer()(z * torch.tensor([1e-3, 50.0]) + 7, treatment, 1e150 * outcome, policy, logs + 5)
    assert (other.value / 1e150).item() == pytest.approx(found.value.item(), abs=1e-6)
    assert (other.stderr / 1e150).item() == pytest.approx(found.stderr.item(), abs=1e-6)
    constant = PolicyValueLayer()(z.requires_grad_(), treatment, torch.full_like(outcome, 0.3), policy)
    assert (constant.value.item(), constant.stderr.item()) == pytest.approx((0.3, 0), abs=1e-12)
    assert torch.autograd.grad(constant.value + constant.stderr, z)[0].isfinite().all()


def test_rows_of_weight_zero_change_nothing_and_copies_in_a_cluster_count_once():
    inputs, layer = simulated(), PolicyValueLayer()
    found, kept = layer(*inputs), torch.arange(150) < 120
    longer = [torch.cat([each, each[:30]]) for each in inputs]
    longer[2][120:] = 1e12
    padded = layer(*longer, sampling_weights=kept)
    assert not padded.weights[120:].any()
    assert (padded.value.item(), padded.stderr.item()) == pytest.approx(
        (found.value.item(), found.stderr.item()), abs=1e-5
    )
    index = torch.arange(120).repeat(4)
    copies = layer(*(each[index] for each in inputs), clusters=index)
    assert (copies.value.item(), copies.stderr.item()) == pytest.approx(
        (found.value.item(), found.stderr.item()), abs=0.005
    )


@pytest.mark.parametrize("held", [True, False], ids=["shares held fixed", "shares free"])
@pytest.mark.parametrize(("traits", "designed"), [(1, False), (2, True)])
def test_gradients_match_finite_differences(traits, designed, held):
    z, treatment, outcome, policy, logs = simulated(n=24, draws=2, traits=traits)
    layer, more = PolicyValueLayer(max_rank=6), design(n=24) if designed else {}
    weights = more.pop("sampling_weights", torch.ones(24).double())
    more |= {"shares": layer(z, treatment, outcome, policy, logs, weights, **more).shares} if held else {}

    def outputs(z, outcome, policy, logs, weights):
        found = layer(z, treatment, outcome, policy, logs, weights, **more)
        return found.value, found.stderr, found.weights, found.influence

    assert gradcheck(outputs, [each.requires_grad_() for each in (z, outcome, policy, logs, weights)], fast_mode=True)


def test_gradients_reach_a_kernel_a_given_layer_and_unused_arms():
    z, treatment, outcome, policy, _ = simulated(n=40, draws=2, arms=5)

    def outputs(scale, gamma, policy):
        tuned = PolicyValueLayer(kernel=RBF(scale), max_rank=4)(z, treatment, outcome, policy)
        given = PolicyValueLayer(KernelBalanceLayer(gamma=gamma), max_rank=4)(z, treatment, outcome, policy)
        return tuned.value, tuned.stderr, given.value, given.stderr

    inputs = torch.tensor(1.3).double(), torch.tensor(0.4).double(), pad(torch.ones_like(policy[:, :1]), (0, 4))
    assert gradcheck(outputs, [each.requires_grad_() for each in inputs], fast_mode=True)


def test_function_transforms_give_the_batch_and_its_gradients():
    z, treatment, outcome, policy, _ = simulated((3,), n=60)
    layer = PolicyValueLayer(max_rank=12)
    slopes, errors = torch.func.vmap(torch.func.grad_and_value(lambda *inputs: layer(*inputs).stderr))(
        z, treatment, outcome, policy
    )
    found = layer(z.requires_grad_(), treatment, outcome, policy)
    torch.testing.assert_close(errors, found.stderr)
    torch.testing.assert_close(slopes, torch.autograd.grad(found.stderr.sum(), z)[0])


@pytest.mark.parametrize("settings", [{"constraint": "simplex"}, {"constraint": Box(0, 4), "solver": "qpth"}])
def test_a_given_layer_is_used_as_it_stands(settings):
    if "solver" in settings:
        pytest.importorskip("qpth")
    z, treatment, outcome, policy, logs = simulated((2,), n=60)
    given = KernelBalanceLayer(**settings)
    found, tuned = (PolicyValueLayer(each)(z, treatment, outcome, policy, logs) for each in (given, None))
    torch.testing.assert_close(found.weights, given(z, treatment, policy, logs))
    torch.testing.assert_close(found.value, (found.weights * outcome).mean(-1))
    torch.testing.assert_close(found.stderr, found.influence.std(-1, correction=0) / 60**0.5)
    torch.testing.assert_close(found.stderr, tuned.stderr, rtol=0.25, atol=0)


def test_the_weights_of_the_layer_and_of_the_evaluator_come_from_the_balancing_layer(monkeypatch):
    inputs = simulated()
    evaluator = evaluated(inputs, {})
    monkeypatch.setattr(KernelBalanceLayer, "solve_moments", None)
    for call in (lambda: PolicyValueLayer()(*inputs), lambda: evaluator.evaluate(1)):
        with pytest.raises(TypeError, match="not callable"):
            call()


def test_sums_give_the_weights_that_the_rows_give():
    z, treatment, _, policy, _ = simulated(traits=3)
    features, inside = z.mean(1), treatment == 1
    layer = KernelBalanceLayer(gamma=torch.tensor([0.1, 2.0]).double().view(2, 1, 1), constraint="arm_sums")
    centered = features - features[inside].mean(0)
    solved = layer.solve_moments(centered[inside].T @ centered[inside], policy[None, :, 1] @ centered)
    expected = layer.solve_features(features, treatment, policy).weights[:, inside]
    torch.testing.assert_close(policy[:, 1].sum() / inside.sum() + solved @ centered[inside].T, expected)
    with pytest.raises(tb.DataError, match="arm_sums"):
        KernelBalanceLayer(constraint="simplex").solve_moments(torch.eye(3), torch.ones(1, 3))
    with pytest.raises(tb.DataError, match="gaps"):
        layer.solve_moments(torch.eye(3), torch.ones(3, 3))


def evaluated(inputs, more):
    z, treatment, outcome, _, logs = inputs
    frame = pd.DataFrame({"t": treatment, "y": outcome, **more})
    roles = {"weights": "sampling_weights", "cluster": "clusters"} if more else {}
    return tb.PolicyEvaluator(latent=Draws(z, logs)).fit(
        tb.LoggedData.from_frame(frame, treatment="t", outcome="y", **roles)
    )


@pytest.mark.parametrize(("traits", "designed"), [(1, False), (1, True), (3, False), (3, True)])
def test_it_equals_the_evaluator_on_its_features_and_is_close_on_its_draws(traits, designed):
    inputs, more = simulated(n=300, traits=traits), design(n=300) if designed else {}
    evaluator = evaluated(inputs, more)
    expected, fit = evaluator.evaluate(1) - evaluator.evaluate(0), evaluator._fitted.fit
    ranks = list(fit.ridge.grid.blocks)
    blocks = fit.embedded.features[:, traits:].split(ranks, -1)
    features = torch.stack([pad(block, (0, max(ranks) - block.shape[1])) for block in blocks])
    inputs = *inputs[:3], torch.tensor([-1.0, 1.0]).expand(300, 2), inputs[4]
    same, close = PolicyValueLayer()(*inputs, **more, features=features), PolicyValueLayer()(*inputs, **more)
    assert (same.value.item(), same.stderr.item()) == pytest.approx((expected.value, expected.stderr), abs=1e-9)
    np.testing.assert_allclose(same.weights, expected.weights, atol=1e-7)
    assert (close.value.item(), close.stderr.item()) == pytest.approx(
        (expected.value, expected.stderr), abs=0.1 * expected.stderr
    )


def test_single_precision_comes_back_as_it_went_in():
    inputs = simulated()
    found = PolicyValueLayer()(*(each.float() if each.is_floating_point() else each for each in inputs))
    assert {getattr(found, name).dtype for name in FIELDS} == {torch.float32}
    assert found.value.item() == pytest.approx(PolicyValueLayer()(*inputs).value.item(), abs=1e-4)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"outcome": torch.zeros(120).index_fill(0, torch.tensor(4), torch.nan)}, r"outcome\[4\] is NaN"),
        ({"outcome": torch.zeros(120, 1)}, "outcome must be"),
        ({"outcome": np.zeros(120)}, "outcome must be a tensor"),
        ({"outcome": torch.zeros(3, 120), "clusters": torch.arange(120).expand(2, -1)}, "do not broadcast"),
        ({"sampling_weights": -torch.ones(120)}, r"sampling_weights\[0\]"),
        ({"sampling_weights": torch.zeros(120)}, "not all 0"),
        ({"clusters": torch.linspace(0, 1, 120)}, "no whole number"),
        ({"clusters": torch.zeros(120)}, "needs two"),
        ({"shares": torch.ones(2, 5, 4, 25)}, "the sum 1"),
        ({"shares": torch.ones(2, 1, 1, 1)}, r"shares must have shape \(2, 5, 4, 25\)"),
        ({"features": torch.ones(120, 3)}, "features must have shape"),
        ({"features": torch.ones(1, 1, 3)}, "features must have shape"),
    ],
)
def test_bad_input_is_refused_by_name(changed, message):
    inputs = dict(zip(("z", "treatment", "outcome", "policy"), simulated(), strict=False))
    with pytest.raises(tb.DataError, match=message):
        PolicyValueLayer()(**inputs | changed)


def test_the_layers_need_neither_pandas_nor_the_evaluator():
    script = (
        "import sys, torch; from torchbal.balance import PolicyValueLayer as Layer;"
        "Layer()(torch.randn(30, 2, 1), torch.arange(30) % 2, torch.randn(30), torch.ones(30, 2) / 2);"
        "print([name for name in ('pandas', 'torchbal.data', 'torchbal.estimators') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], check=True, capture_output=True).stdout.strip() == b"[]"


def test_a_given_layer_is_corrected_for_sampling_that_depends_on_the_outcome():
    generator = torch.Generator().manual_seed(0)
    z, noise = torch.randn(2, 4000, generator=generator, dtype=torch.float64)
    treatment = torch.bernoulli(z.sigmoid(), generator=generator).long()
    stands_for = torch.where((noise > 0) == (treatment == 1), 4.0, 1.0)
    kept = torch.rand(4000, generator=generator) < 1 / stands_for
    log = z[kept, None, None], treatment[kept], (z + treatment + noise)[kept], torch.eye(2)[1].expand(kept.sum(), 2)
    layer = PolicyValueLayer(KernelBalanceLayer(gamma=0.2, constraint="arm_sums"))
    weighted, plain = layer(*log, sampling_weights=stands_for[kept]), layer(*log)
    assert abs(weighted.value - 1) < 2.5 * weighted.stderr < abs(plain.value - 1) / 2
    assert_same(layer(*log, sampling_weights=torch.full_like(log[2], 3.0)), plain)


def test_the_evaluator_refuses_it_as_a_balancing_layer():
    with pytest.raises(tb.DataError, match="a layer that returns weights"):
        tb.PolicyEvaluator(balance=PolicyValueLayer())
