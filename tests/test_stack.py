from copy import deepcopy

import pytest
import torch
from torch import nn

from torchbal._internal.stack import Record, Stack, StoppingRule
from torchbal._internal.training import quiet_fit

RULE = StoppingRule(patience=6, least_gain=0.002, plateau_gain=0.01)
STEPS, EPOCHS, RATE = 3, 60, 0.05


class Regressions(Stack):
    """The least that a subclass needs. The first half of each member's rows trains it, and the second scores it."""

    def __init__(self, networks, rows):
        super().__init__(networks, RULE)
        self.train_rows, self.held_out_rows = torch.stack(rows).chunk(2, dim=1)

    def training_step(self, step):
        return self.map_active(squared_error, self.train_rows[self.active_index]).sum()

    def validation_step(self, step):
        losses = self.map_active(squared_error, self.held_out_rows[self.active_index]).tolist()
        self.end_epoch(self.active, [-loss for loss in losses], [[loss] for loss in losses])

    def configure_optimizers(self):
        return torch.optim.Adam(self.trained().values(), RATE)


def squared_error(network, rows):
    return (network(rows[:, :2]) - rows[:, 2:]).square().mean()


def train_plainly(network, rows):
    """An ordinary loop, in which the optimizer's own rate falls."""
    optimizer, record = torch.optim.Adam(network.parameters(), RATE), Record()
    while not record.stopped and len(record.history) < EPOCHS:
        optimizer.param_groups[0]["lr"] = RATE * record.rate
        for _ in range(STEPS):
            optimizer.zero_grad()
            squared_error(network, rows[:40]).backward()
            optimizer.step()
        record.history.append([squared_error(network, rows[40:]).item()])
        if record.update(-record.history[-1][0], RULE):
            best = deepcopy(network.state_dict())
    return best, record


@pytest.mark.parametrize("count", [1, 4])
def test_any_modules_end_as_they_would_in_a_plain_loop(count):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        networks = [nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1)).double() for _ in range(count)]
        rows = [torch.randn(80, 3).double() for _ in range(count)]
    for network, table in zip(networks, rows, strict=True):
        table[:, 2] = 0.3 * table[:, 2] + table[:, 0] * table[:, 1]
        network[0].bias.requires_grad_(False)
    expected = list(map(train_plainly, deepcopy(networks), rows))
    stack = Regressions(networks, rows)
    quiet_fit(stack, range(STEPS), range(1), device="cpu", max_epochs=EPOCHS)
    stack.keep_best()
    for network, record, (state, plain) in zip(networks, stack.records, expected, strict=True):
        torch.testing.assert_close(network.state_dict(), state, atol=1e-9, rtol=0)
        assert len(record.history) == len(plain.history) < EPOCHS
        assert record.rate == plain.rate < 1
    assert count == 1 or len({len(record.history) for record in stack.records}) > 1


@pytest.mark.parametrize(
    ("rule", "scores", "rate"),
    [
        (StoppingRule(2), [1, 2, 2, 1], 1),
        (StoppingRule(2, least_gain=0.5), [1, 1.2, 1.4], 1),
        (StoppingRule(4, plateau_gain=0.0), [1, 0, 0, 0, 0], 0.25),
        (StoppingRule(9, good_enough=2), [1, 3], 1),
        (StoppingRule(9), [1, float("nan")], 1),
    ],
)
def test_a_rule_stops_at_the_last_of_these_scores(rule, scores, rate):
    record = Record()
    for score in scores:
        assert not record.stopped
        record.update(score, rule)
    assert (record.stopped, record.rate, record.best) == (True, rate, max(scores))
