"""Your own encoder for a view, trained on that view alone."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from torchbal._internal.seeding import seeded
from torchbal.data.frames import as_frame
from torchbal.data.labels import show, show_all
from torchbal.data.logged import LoggedData
from torchbal.errors import DataError
from torchbal.lightning.data import LogBatch, LossModule


class ConvEncoder(nn.Sequential):
    """Two convolutions, from images (n, channels, height, width) of any size to vectors (n, size).

    Args:
        channels: Of the images.
        size: Of the vectors.
    """

    def __init__(self, channels: int = 1, size: int = 16) -> None:
        first, second = nn.Conv2d(channels, 16, 3, padding=1), nn.Conv2d(16, 32, 3, stride=2, padding=1)
        super().__init__(
            first, nn.GELU(), second, nn.GELU(), nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(512, size)
        )


class ViewModule(LossModule):
    """Trains an encoder so that its vectors restore the view, and logs `train_loss` and `held_out_loss`.

    It sees no other view and no verified value, so it cannot fit their noise.

    Args:
        data: A log that has the view.
        view: Its name.
        encoder: A module from inputs (n, *shape) to vectors (n, d). A copy is trained.
        shape: Of one row's values, such as (1, 28, 28). By default they are flat.
        learning_rate: Adam's.
        seed: Of the decoder's start.
    """

    def __init__(
        self,
        data: LoggedData,
        view: str,
        encoder: nn.Module,
        *,
        shape: Sequence[int] = (-1,),
        learning_rate: float = 3e-3,
        seed: int = 0,
    ) -> None:
        super().__init__(data, learning_rate)
        self._keep(view=view, shape=list(shape), learning_rate=learning_rate, seed=seed)
        views = {each.name: each for each in data.schema.views}
        if view not in views:
            raise DataError(f"The log has no view {show(view)}. Its views are: {show_all(views) or 'none'}.")
        self.view, self.shape = views[view], tuple(shape)
        values = torch.from_numpy(self.view.centered(data.frame))
        self.scale, self.encoder = float(values.square().nanmean().sqrt()), deepcopy(encoder).float()
        self._tensors["inputs"] = inputs = self._inputs(values)
        with seeded(seed), torch.no_grad():
            size = deepcopy(self.encoder).eval()(inputs[:2]).shape[1]
            self.decoder = nn.Sequential(nn.Linear(size, 128), nn.GELU(), nn.Linear(128, values.shape[1]))

    def _inputs(self, values: Tensor) -> Tensor:
        try:
            return (values.nan_to_num() / self.scale).float().unflatten(1, self.shape)
        except RuntimeError as error:
            raise DataError(
                f"A row of the view has {values.shape[1]:,} values, which is not the shape {self.shape}."
            ) from error

    def _row_losses(self, batch: LogBatch) -> Tensor:
        inputs = self._at("inputs", batch).to(next(self.decoder.parameters()))
        return (self.decoder(self.encoder(inputs)) - inputs.flatten(1)).square().mean(1)

    @torch.no_grad()
    def encode(self, frame: Any) -> pd.Series:
        """A vector for each row, to name as a view in place of the raw one. A row that lacks the view gets none.

        Args:
            frame: A table with the view's columns.
        """
        table, encoder = as_frame(frame), deepcopy(self.encoder).cpu().float().eval()
        values = torch.from_numpy(self.view.centered(table))
        vectors = torch.cat([encoder(part) for part in self._inputs(values).split(1024)]).double().numpy()
        return pd.Series(list(vectors), table.index).where(~values.isnan().all(1).numpy(), None)
