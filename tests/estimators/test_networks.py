import math

import numpy as np
import pytest
import torch
from torch import nn

from torchbal import DataError, SolverError
from torchbal.estimators.methods.networks import Examples, Network, NetworkSettings, row_losses, train_networks


def examples(rows, seed, draws=1, width=3):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(rows, draws, width, generator=generator, dtype=torch.float64)
    noise = torch.randn(rows, 1, generator=generator, dtype=torch.float64)
    return Examples(inputs, inputs[:, 0, :1].sin() + noise, seed)


def train_plainly(member, settings):
    """One network, with torch's own layers and an ordinary loop, on the same random stream."""
    rng, x, y = np.random.default_rng(member.seed), member.inputs[:, 0], member.targets
    order = rng.permutation(len(x))
    held_out, rows = np.split(order, [math.ceil(settings.holdout * len(x))])
    network = nn.Sequential(nn.Linear(3, *settings.hidden), nn.ReLU(), nn.Linear(*settings.hidden, 1)).double()
    for layer in network[::2]:
        bound = layer.in_features**-0.5
        layer.weight.data = torch.tensor(rng.uniform(-bound, bound, layer.weight.T.shape).T)
        layer.bias.data = torch.tensor(rng.uniform(-bound, bound, layer.out_features))
    optimizer, losses, predictions = torch.optim.Adam(network.parameters(), settings.learning_rate), [], []
    while len(losses) < settings.max_epochs and (not losses or len(losses) - 1 - np.argmin(losses) < settings.patience):
        for batch in torch.tensor(rng.permutation(rows)).split(settings.batch_size):
            optimizer.zero_grad()
            nn.functional.mse_loss(network(x[batch]), y[batch]).backward()
            optimizer.step()
        predictions.append(network(x).detach())
        losses.append(float((predictions[-1] - y)[held_out].square().mean()))
    return predictions[np.argmin(losses)], len(losses)


def test_each_member_equals_a_plain_network_trained_alone():
    settings = NetworkSettings(hidden=[16], batch_size=16, learning_rate=0.01, max_epochs=24, patience=4)
    members = [examples(rows, seed) for seed, rows in enumerate([30, 75, 140, 52, 200])]
    epochs = set()
    for member, network in zip(members, train_networks(members, settings, classify=False, device="cpu"), strict=True):
        expected, ran = train_plainly(member, settings)
        torch.testing.assert_close(network(member.inputs[:, 0]), expected, atol=1e-10, rtol=0)
        epochs.add(ran)
    assert len(epochs) > 2
    assert settings.max_epochs in epochs


def test_members_with_draws_and_other_shapes_do_not_affect_each_other():
    settings = NetworkSettings(hidden=[8, 8], batch_size=32, max_epochs=5, draws_per_epoch=3)
    members = [examples(40, 0, draws=10), examples(60, 1, width=2), examples(90, 2, draws=4)]
    together = train_networks(members, settings, classify=False, device="cpu")
    for member, network in zip(members, together, strict=True):
        (alone,) = train_networks([member], settings, classify=False, device="cpu")
        torch.testing.assert_close(network(member.inputs), alone(member.inputs), atol=1e-12, rtol=0)


def test_a_classifier_learns_probabilities():
    inputs = examples(8000, 0).inputs
    probabilities = inputs[:, 0].softmax(-1)
    settings = NetworkSettings(hidden=[16], batch_size=32, learning_rate=0.01, max_epochs=1, holdout=0)
    (network,) = train_networks([Examples(inputs, probabilities, 0)], settings, classify=True, device="cpu")
    assert (network(inputs[:, 0]).softmax(-1) - probabilities).abs().mean() < 0.02


def test_a_loss_that_overflows_is_an_error():
    member = examples(30, 0)
    huge = member._replace(targets=1e200 * member.targets)
    with pytest.raises(SolverError, match="not finite"):
        train_networks([huge], NetworkSettings(patience=2), classify=False, device="cpu")


@pytest.mark.parametrize("change", [{"hidden": [0]}, {"patience": 1.5}, {"holdout": 1}, {"learning_rate": 0}])
def test_bad_settings_are_refused(change):
    with pytest.raises(DataError, match=next(iter(change)).replace("_", " ")):
        NetworkSettings(**change)


@pytest.mark.parametrize(("width", "hidden", "outputs"), [(1, [9], 1), (3, [7, 5], 3), (2, [], 6)])
@pytest.mark.parametrize("classify", [False, True])
def test_a_stack_takes_the_steps_of_autograd(width, hidden, outputs, classify):
    settings = NetworkSettings(hidden=hidden, batch_size=24, learning_rate=0.05, max_epochs=40, holdout=0)
    members = [examples(20, seed, width=width) for seed in range(3)]
    members = [each._replace(targets=(each.targets * torch.arange(1, outputs + 1)).sigmoid()) for each in members]
    for member, network in zip(
        members, train_networks(members, settings, classify=classify, device="cpu"), strict=True
    ):
        rng = np.random.default_rng(member.seed)
        rng.permutation(20)
        plain = Network([width, *hidden, outputs], rng)
        optimizer = torch.optim.Adam(plain.parameters(), settings.learning_rate)
        for _ in range(settings.max_epochs):
            optimizer.zero_grad()
            row_losses(plain(member.inputs[:, 0]), member.targets, classify=classify).mean().backward()
            optimizer.step()
        torch.testing.assert_close(network(member.inputs), plain(member.inputs), atol=1e-7, rtol=0)
