"""The container of saved files: safetensors, with a JSON description, a format number and a checksum."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchbal import __version__
from torchbal.data.files.writing import write_atomically
from torchbal.errors import DataError

Location = str | os.PathLike[str]


def _checksum(version: int, description: str, tensors: Mapping[str, Tensor]) -> str:
    """From format 2 on it covers the tensors' types, as well as their names, shapes and bytes."""
    digest = hashlib.sha256(description.encode())
    for name, value in sorted(tensors.items()):
        digest.update(f"{name}{tuple(value.shape)}{value.dtype if version > 1 else ''}".encode())
        digest.update(value.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def write(
    path: Location, kind: str, version: int, description: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> None:
    plain = {name: value.detach().cpu().clone(memory_format=torch.contiguous_format) for name, value in tensors.items()}
    text = json.dumps(description, default=int)  # NumPy's whole numbers are valid settings
    header = {"torchbal": kind, "format": str(version), "written_by": __version__, "description": text}
    write_atomically(path, safetensors.torch.save(plain, {**header, "sha256": _checksum(version, text, plain)}))


@contextmanager
def reading(path: Location, kind: str, newest: int) -> Iterator[tuple[dict[str, Any], dict[str, Tensor]]]:
    """Yield the description and the tensors. If the block trips over their content, the file is called damaged."""
    name = os.fspath(path)
    if not Path(name).is_file():
        raise DataError(f"There is no file {name}. Give the path of a saved {kind}.")
    try:
        with torch.device("cpu"), safetensors.safe_open(name, "pt") as file:
            header = file.metadata() or {}
            _check_header(name, header, kind, newest)
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError) as error:
        raise DataError(f"{name} is not a saved torchbal {kind}, or it is truncated ({error}).") from error
    try:
        if _checksum(int(header["format"]), header["description"], tensors) != header["sha256"]:
            raise ValueError("its checksum does not match")
        yield json.loads(header["description"]), tensors
    except DataError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, IndexError) as error:
        raise DataError(f"{name} is damaged ({error!r}). Restore it from a copy, or fit the model again.") from error


def _check_header(name: str, header: Mapping[str, str], kind: str, newest: int) -> None:
    if "torchbal" not in header or not header.get("format", "").isdecimal():
        raise DataError(f"{name} is not a saved torchbal {kind}: it is some other safetensors file.")
    if header["torchbal"] != kind:
        raise DataError(f"{name} holds a saved {header['torchbal']}, not a saved {kind}.")
    if int(header["format"]) > newest:
        raise DataError(
            f"{name} has format {header['format']}, from a newer torchbal ({header.get('written_by')}); "
            f"this one reads up to format {newest}. Upgrade torchbal."
        )


def section(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def fill(module: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    """Load a module's state. Format 1's checksum leaves out the types, which `load_state_dict` would convert."""
    own = module.state_dict()
    if any(name in own and value.dtype != own[name].dtype for name, value in tensors.items()):
        raise ValueError("a tensor has the wrong type")
    module.load_state_dict(tensors)
