"""Quasi-Newton steps to the maximum of a likelihood, or of each in a stack.

Points and gradients are (..., P), and values and masks (...). A mask decides what each member does next, so a member
takes the same steps in a stack as it would alone, and the host only asks now and then whether any is still going.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchbal.latent.fitting.information import Information
from torchbal.latent.settings import LatentTuning

State = tuple[Tensor, Tensor]
"""The value and the gradient."""


class _Secant(NamedTuple):
    """A step, the fall of the gradient along it, and the inverse of their product, which is 0 if it is unusable."""

    step: Tensor
    change: Tensor
    weight: Tensor


class Climber(ABC):
    """BFGS from the inverse information, on a likelihood with a normal prior."""

    adaptive = False
    """Whether the last step sets the trust radius of the next and the information's scale, which misfit makes wrong."""
    rounds, steps, close = 3, 30, 0.005
    """Each round of steps starts from a new information matrix. `close` is the default tolerance."""
    reach = 1.0
    """The most that one step may change a parameter."""
    trusts_last_step = False
    """Whether to end with a step that is not evaluated, which is taken to shrink the distance as the one before did."""
    look_every = 1
    """After how many evaluations the host asks whether any member is still going."""

    tuning: LatentTuning
    size: int
    """The number of rows."""
    tilt: Tensor
    """The gradient of a linear term that is added to the value."""
    going: Tensor
    """The members whose next evaluation counts."""

    @property
    @abstractmethod
    def point(self) -> Tensor: ...

    @abstractmethod
    def move(self, point: Tensor) -> None: ...

    @abstractmethod
    def unpenalized(self) -> State: ...

    @abstractmethod
    def information(self, *, rough: bool = False) -> Information:
        """The sum of the rows' squared scores, plus the prior's precision. A `rough` one may use only some rows."""

    @property
    def tolerance(self) -> float:
        return self.close

    def __call__(self) -> State:
        (value, gradient), point = self.unpenalized(), self.point
        pull = point / self.tuning.prior_scale**2
        return value + vecdot(self.tilt - pull / 2, point), gradient + self.tilt - pull

    def climb(self, information: Information | None, tolerance: float, rounds: int) -> Tensor:
        """Move to the maximum, and return the squared distance that is left, in standard errors.

        A given `information` says that the start is near the maximum. If the steps then come no nearer, the distance
        is infinite: the value rises without end, or too few rows make the squared scores no guide to its curvature.
        """
        going = self.going = torch.ones_like(self.tilt[..., 0], dtype=torch.bool)
        state = self()
        remaining = before = torch.full_like(state[0], math.nan)
        for attempt in range(rounds):
            self.going = going
            start = self.information(rough=True) if attempt or information is None else information
            if information is not None and self.tuning.least_progress is not None:
                distance = vecdot(state[1], self._inverse(start)(state[1]))
                lost = going & (distance > self.tuning.least_progress * before) & ~self.is_close(distance, tolerance)
                remaining, going, before = remaining.masked_fill(lost, math.inf), going & ~lost, distance
            left, state = self._round(start, tolerance, going, state)
            # After a round that took no step, the next would only repeat it.
            unsettled = (left != remaining) & left.isfinite() & ~self.is_close(left, tolerance)
            remaining, going = left.where(going, remaining), going & unsettled
            if not going.any():
                break
        self.going = torch.ones_like(going)
        return remaining

    def is_close(self, left: Tensor, tolerance: float) -> Tensor:
        return left < max(tolerance, self.tuning.close_enough, 10 * self.tolerance)

    def _inverse(self, information: Information) -> Callable[[Tensor], Tensor]:
        """From a gradient to about the Newton step."""
        return lambda gradient: information.solve(gradient.flatten()).view_as(gradient)

    def _before_step(self, members: Tensor, promised: Tensor) -> None:  # noqa: B027
        """Called for the `members` that have reached a point from which the next step promises half so much gain."""

    def _after_failure(self, members: Tensor) -> None:  # noqa: B027
        """Called for the `members` whose step gained too little, though it did not overshoot by far."""

    def _round(self, information: Information, tolerance: float, going: Tensor, state: State) -> tuple[Tensor, State]:
        """Up to `steps` steps. One that gains too little is tried again at a third of its length."""
        point, (value, gradient), inverse = self.point, state, self._inverse(information)
        history, step, started, tuning = list[_Secant](), torch.zeros_like(point), going, self.tuning
        radius, scale, taken, retreats, before = (torch.full_like(value, each) for each in (self.reach, 1, 0, 0, 0))
        for evaluations in count():
            direction = _direction(gradient, inverse, history, scale)
            promised, fresh = vecdot(direction, gradient), retreats == 0
            trusted = ((length := direction.abs().amax(-1)) < tuning.longest_trusted) & self.trusts_last_step
            left = promised * (promised / before).clamp(tuning.least_shrinkage, 1).where(trusted, 1)
            going = self.going = going & (left > tolerance) & (taken < self.steps) & (retreats < tuning.most_retreats)
            if evaluations % self.look_every == 0 and not going.any():
                break
            self._before_step(going & fresh, promised)
            whole = direction / (length / radius).clamp(min=1)[..., None]
            step = _where(going, _where(fresh, whole, step / 3), 0.0)
            self.move(point + step)
            (new_value, new_gradient), slope = self(), vecdot(step, gradient)
            accepted = going & (new_value - value >= 0.1 * slope)
            self._after_failure(going & ~accepted & (vecdot(step, new_gradient) > -slope))
            before, change = promised.where(accepted, before), gradient - new_gradient
            usable = accepted & ((curvature := vecdot(step, change)) > 0)
            history.append(
                _Secant(_where(usable, step, 0.0), _where(usable, change, 0.0), (1 / curvature).where(usable, 0))
            )
            if self.adaptive:
                radius = (1.5 * radius).clamp(max=self.reach).where(fresh, step.abs().amax(-1)).where(accepted, radius)
                scale = (curvature / vecdot(change, inverse(change))).clamp(0.1, 4).where(usable, scale)
            point, gradient = _where(accepted, point + step, point), _where(accepted, new_gradient, gradient)
            value, taken, retreats = new_value.where(accepted, value), taken + accepted, (retreats + going) * ~accepted
        last = started & trusted & (left <= tolerance)
        self.move(_where(last, point + direction, point))
        return left, (value, gradient)


class DrawClimber(Climber):
    """For a likelihood whose gradient takes its draws as fixed, though they move with the parameters.

    Near the maximum a member holds its draws. That saves making them, and the gradient is then exactly the value's.
    """

    rounds, steps, close = 10, 15, 0.02
    adaptive = True

    @property
    def tolerance(self) -> float:
        """What is left spreads over all parameters, so this moves an estimate by some 3% of its standard error."""
        return max(self.close, self.tilt.shape[-1] / 1000)

    @abstractmethod
    def _mark(self, members: Tensor) -> None:
        """Remember the draws of these members' latest evaluation."""

    @abstractmethod
    def _hold(self, members: Tensor) -> None:
        """Those of these members that hold no draws now hold the marked ones."""

    @abstractmethod
    def _release(self, members: Tensor) -> Tensor:
        """Let these members' draws move again, and return those that held any."""

    def _before_step(self, members: Tensor, promised: Tensor) -> None:
        self._mark(members)
        self._hold(members & (promised < self.tuning.small_gain * self.size))

    def _after_failure(self, members: Tensor) -> None:
        """Draws that move with the parameters blur the gain."""
        self._hold(members)

    def _round(self, information: Information, tolerance: float, going: Tensor, state: State) -> tuple[Tensor, State]:
        left, (value, gradient) = super()._round(information, tolerance, going, state)
        moved_far = value - state[0] > self.tuning.small_gain * self.size
        released = self.going = self._release(going & moved_far & ~self.is_close(left, tolerance))
        if not released.any():
            return left, (value, gradient)
        new_value, new_gradient = self()
        return left, (new_value.where(released, value), _where(released, new_gradient, gradient))


def _where(members: Tensor, vectors: Tensor, others: Tensor | float) -> Tensor:
    return torch.where(members[..., None], vectors, others)


def _direction(gradient: Tensor, inverse: Callable[[Tensor], Tensor], history: list[_Secant], scale: Tensor) -> Tensor:
    """The BFGS step by the two-loop recursion, which never forms the inverse."""
    shares = []
    for step, change, weight in reversed(history):
        shares.append((weight * vecdot(step, gradient))[..., None])
        gradient = gradient - shares[-1] * change
    direction = scale[..., None] * inverse(gradient)
    for (step, change, weight), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - (weight * vecdot(change, direction))[..., None]) * step
    return direction
