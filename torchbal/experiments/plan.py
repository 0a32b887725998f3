"""The objects that a run's settings describe."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchbal.errors import DataError
from torchbal.estimators.methods.problem import Method
from torchbal.estimators.weighting.deep.observers import observed_by
from torchbal.experiments.journal import Key
from torchbal.scenarios import Scenario


class Plan:
    """A grid of scenarios, sizes, methods and replicates. A method with a list for `gamma` runs once per value."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self._given_sizes: list[int] = settings["sizes"]
        self.replicates: int = settings["replicates"]
        self.seed: int = settings["seed"]
        self.device: str = settings["device"]
        self._built: dict[str, Any] = {}
        self._observed = settings if settings.get("logger") or settings.get("callbacks") else None
        if self._observed:
            # Lightning takes seconds to import.
            from torchbal.experiments.training import check_observers

            check_observers(settings)
        self.posterior = self._make("the posterior", settings["posterior"])
        self.scenarios = {name: self._scenario(name, config) for name, config in settings["scenarios"].items()}
        self.methods = {
            (name, gamma): self._method(name, variant)
            for name, config in settings["methods"].items()
            for gamma, variant in _variants(config)
        }

    @cached_property
    def sizes(self) -> list[int]:
        """Those of all scenarios."""
        return list(dict.fromkeys(n for name in self.scenarios for n in self._sizes(name)))

    def _sizes(self, scenario: str) -> list[int]:
        """One that is built on a real table reads it here."""
        return [rows] if (rows := getattr(self.scenarios[scenario], "fixed_rows", None)) else self._given_sizes

    def grid(self) -> list[Key]:
        return [
            Key(scenario, n, method, gamma, replicate)
            for scenario in self.scenarios
            for n in self._sizes(scenario)
            for method, gamma in self.methods
            for replicate in range(
                min(self.replicates, getattr(self.scenarios[scenario], "realizations", self.replicates))
            )
        ]

    def observing(self, keys: Sequence[Key]) -> AbstractContextManager[None]:
        """While these replicates of one cell are solved, the training of any neural class gets loggers of its own."""
        if self._observed is None or not keys:
            return nullcontext()
        from torchbal.experiments.training import class_observers

        first, last = keys[0], keys[-1].replicate
        numbers = f"replicate_{last}" if len(keys) == 1 else f"replicates_{first.replicate}-{last}"
        folder = Path(self._observed["output_dir"], "logs", first.scenario, str(first.n), first.method, numbers)
        return observed_by(partial(class_observers, self._observed, folder))

    def _scenario(self, name: str, config: Any) -> Scenario:
        scenario = self._make(f"scenario {name}", config)
        if not hasattr(scenario, "sample"):
            raise DataError(
                f"Scenario {name} needs a method `sample(n, seed)`, and an attribute `value` or samples with a `truth`."
            )
        return scenario

    def _method(self, name: str, config: Any) -> Method:
        method = self._make(f"method {name}", config)
        if not isinstance(method, Method):
            raise DataError(f"The `_target_` of method {name} must subclass torchbal.estimators.methods.Method.")
        return method

    def _make(self, what: str, config: Any) -> Any:
        if not (isinstance(config, dict) and "_target_" in config):
            raise DataError(f"The config of {what} needs a `_target_`.")
        try:
            return self._build(config)
        except (InstantiationException, TypeError, ValueError) as error:
            raise DataError(f"Cannot build {what}: {error}") from error

    def _build(self, node: Any) -> Any:
        """Instantiate as Hydra does, but make one object of equal configs, so that methods can share its results."""
        if isinstance(node, list):
            return [self._build(child) for child in node]
        if not isinstance(node, dict):
            return node
        if "_target_" not in node:
            return {name: self._build(child) for name, child in node.items()}
        key = json.dumps(node, default=repr)
        if key not in self._built:
            arguments = {name: child for name, child in node.items() if name != "_target_"}
            if any(name.startswith("_") for name in arguments):
                self._built[key] = instantiate({"_convert_": "all"} | node)
            else:
                self._built[key] = instantiate({"_target_": node["_target_"]}, _partial_=True)(**self._build(arguments))
        return self._built[key]


def _variants(config: Any) -> Iterator[tuple[float | None, Any]]:
    """Yield each γ with its config. A doubly robust pair takes those of its weighting method."""
    if "weighting" in config:
        for gamma, weighting in _variants(config["weighting"]):
            yield gamma, config | {"weighting": weighting}
    elif isinstance(gammas := config.get("gamma"), list | int | float):
        gammas = gammas if isinstance(gammas, list) else [gammas]
        if not gammas or not all(isinstance(gamma, int | float) and 0 <= gamma < math.inf for gamma in gammas):
            raise DataError(f"`gammas` is {gammas}. Give at least one, each a finite number that is not negative.")
        for gamma in dict.fromkeys(map(float, gammas)):
            yield gamma, config | {"gamma": gamma}
    else:
        yield None, config
