"""The searches of many logs, each on its own path, whose likelihoods are maximized together where their shapes agree.

A search branches on its data, so it cannot be stacked. But it remembers every fit. So it stops at a fit that it lacks,
and is run again from the start once the fits that all searches wait for have been made.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch

from torchbal._internal.grouping import in_groups
from torchbal.latent.fitting.likelihood import Likelihood
from torchbal.latent.fitting.together import Maximum, maximize_together

Found = TypeVar("Found")


class WantedFit(NamedTuple):
    """A likelihood, the arguments with which `maximize_together` is to take it, and what is to be done afterwards."""

    likelihood: Likelihood
    shape: Hashable
    options: dict[str, Any]
    remember: Callable[[Maximum], object]


class Waiting(Exception):
    """A search cannot go on without this fit."""

    def __init__(self, fit: WantedFit) -> None:
        self.fit = fit


def make_fits(fits: Sequence[WantedFit], device: torch.device | None = None) -> None:
    """Those of one shape and with the same options are a stack on the `device`."""

    def make(alike: list[WantedFit]) -> list[Maximum]:
        likelihoods, shapes, *_ = zip(*alike, strict=True)
        return maximize_together(likelihoods, shapes, device=device, **alike[0].options)

    maxima = in_groups([tuple(each.options.items()) for each in fits], make, fits)
    for fit, maximum in zip(fits, maxima, strict=True):
        fit.remember(maximum)


def in_step(searches: Sequence[Callable[[], Found]]) -> list[Found]:
    """The result of each search."""
    found: dict[int, Found] = {}
    while len(found) < len(searches):
        wanted = []
        for place, search in enumerate(searches):
            if place not in found:
                try:
                    found[place] = search()
                except Waiting as waiting:
                    wanted.append(waiting.fit)
        make_fits(wanted)
    return [found[place] for place in range(len(searches))]
