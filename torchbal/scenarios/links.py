"""The named functions that bend a linear index of Z into a proxy or an outcome."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbal.errors import DataError

Link = Callable[[Tensor], Tensor]


def linear(index: Tensor) -> Tensor:
    return index


def step(index: Tensor) -> Tensor:
    return 3 * index.sign()


def printed_step(index: Tensor) -> Tensor:
    return 3 * (index >= 0).to(index.dtype) - 6


def cubic(index: Tensor) -> Tensor:
    return index**3


LINKS: dict[str, Link] = {
    "linear": linear,
    "step": step,
    "printed_step": printed_step,
    "exp": torch.exp,
    "cubic": cubic,
    "square": torch.square,
    "softplus": torch.nn.functional.softplus,
    "tanh": torch.tanh,
    "sine": torch.sin,
}


def find_link(link: str | Link) -> Link:
    if callable(link):
        return link
    if link not in LINKS:
        raise DataError(f"There is no link {link!r}. Give a function of a tensor, or one of {', '.join(LINKS)}.")
    return LINKS[link]
