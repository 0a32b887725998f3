"""What a saved evaluator holds, and how it is rebuilt."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from torchbal.balance import FunctionClass, LinearCritic, MLPCritic
from torchbal.data import LoggedData, Schema
from torchbal.errors import DataError
from torchbal.estimators import archive
from torchbal.estimators.adversarial import AdversarialClass
from torchbal.estimators.deep_kernel import DeepKernelClass
from torchbal.estimators.kernel_class import KernelClass
from torchbal.latent import Draws, Posterior, PyroModel, Training
from torchbal.latent.recipe import BUILT_IN, Recipe

FORMAT = 1
_KIND = "model"
# A saved file names one of these keys, and never a class.
_SETTINGS: dict[str, type] = {
    "kernel": KernelClass,
    "deep_kernel": DeepKernelClass,
    "adversarial": AdversarialClass,
    "mlp_critic": MLPCritic,
    "linear_critic": LinearCritic,
}
_POSTERIOR_FIELDS = ("seed", "rows", "fingerprint", "converged", "comparison")


@dataclass(frozen=True)
class Saved:
    seed: int
    schema: Schema
    latent: Posterior | Draws
    balance: FunctionClass
    data: LoggedData | None


def write(path: archive.Location, saved: Saved) -> None:
    tensors: dict[str, Tensor] = {}
    latent: dict[str, Any] | None = None
    if isinstance(posterior := saved.latent, Posterior):
        latent = {name: getattr(posterior, name) for name in _POSTERIOR_FIELDS}
        latent |= {"kind": posterior.recipe.kind, "options": posterior.recipe.options}
        latent["training"] = asdict(posterior.training)
        tensors |= {f"latent.{name}": value for name, value in posterior.module.state_dict().items()}
        if posterior.information is not None:
            tensors["information"] = posterior.information
    else:
        tensors |= {f"draws.{name}": value for name, value in posterior._asdict().items() if value is not None}
    if saved.data is not None:
        tensors["rows"] = torch.frombuffer(bytearray(saved.data.to_bytes()), dtype=torch.uint8)
    try:
        balance = _described(saved.balance)
    except TypeError:
        balance = type(saved.balance).__name__
    description = {"seed": saved.seed, "schema": saved.schema.to_json(), "latent": latent, "balance": balance}
    archive.write(path, _KIND, FORMAT, description, tensors)


def read(
    path: archive.Location, device: torch.device, latent: PyroModel | None, balance: FunctionClass | None
) -> Saved:
    with archive.reading(path, _KIND, FORMAT) as (description, tensors):
        schema = Schema.from_json(description["schema"])
        if balance is None and isinstance(description["balance"], str):
            raise DataError(
                f"{path} was fitted with a custom kernel or function class ({description['balance']}), and a saved "
                "file holds no code. Pass it again: PolicyEvaluator.load(path, balance=...)."
            )
        if description["latent"] is None:
            fitted: Posterior | Draws = Draws(**archive.section(tensors, "draws."))
        else:
            fitted = _posterior(description["latent"], tensors, schema, device, latent)
        data = LoggedData.from_bytes(tensors["rows"].numpy().tobytes(), schema) if "rows" in tensors else None
        return Saved(int(description["seed"]), schema, fitted, balance or _rebuilt(description["balance"]), data)


def _described(value: Any) -> Any:
    """Settings as JSON. Raises TypeError at a part that is not built in."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return list(map(_described, value))
    for kind, cls in _SETTINGS.items():
        if type(value) is cls:
            return {"kind": kind, **{name: _described(part) for name, part in vars(value).items()}}
    raise TypeError(type(value).__name__)


def _rebuilt(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    return _SETTINGS[entry["kind"]](**{name: _rebuilt(part) for name, part in entry.items() if name != "kind"})


def _recipe(entry: dict[str, Any], custom: PyroModel | None) -> Recipe:
    if entry["kind"] == "custom":
        if not isinstance(custom, PyroModel):
            raise DataError(
                "The file holds the parameters of a custom Pyro model, but never its code. "
                "Pass it again: PolicyEvaluator.load(path, latent=PyroModel(YourModule))."
            )
        return Recipe("custom", factory=custom.build)
    if custom is not None:
        raise DataError("The file holds a built-in latent model. Load it without latent=.")
    if entry["kind"] not in BUILT_IN or not all(
        isinstance(size, int) and 0 <= size <= 4096 for size in entry["options"].values()
    ):
        raise ValueError(f"no such latent model: {entry['kind']}")
    return Recipe(entry["kind"], entry["options"])


def _posterior(
    entry: dict[str, Any], tensors: dict[str, Tensor], schema: Schema, device: torch.device, custom: PyroModel | None
) -> Posterior:
    recipe = _recipe(entry, custom)
    with torch.random.fork_rng(devices=[]):
        module = recipe.build(schema, device)
    module.load_state_dict(archive.section(tensors, "latent."))
    return Posterior(
        module=module.eval(),
        recipe=recipe,
        schema=schema,
        training=Training(**entry["training"]),
        information=tensors["information"].to(device) if "information" in tensors else None,
        **{name: entry[name] for name in _POSTERIOR_FIELDS},
    )
