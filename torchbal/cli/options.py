"""Options that commands share. Each group reaches the command as one object."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, cast

import click

from torchbal.roles import REQUIRED, ROLES, Role

Command = Callable[..., None]
RoleOptions = dict[str, Any]
"""Each of the `ROLES`, as typed."""

_METAVARS = {
    "column": "COLUMN",
    "patterns": "PATTERN,...",
    "groups": "[TRAIT=]PATTERN,...",
    "types": "PATTERN=TYPE",
    "label": "LABEL",
    "labels": "LABEL",
    "values": "COLUMN=VALUE",
    "number": "X",
}


@dataclass(frozen=True)
class ModelOptions:
    """How to fit."""

    seed: int | None
    device: str | None
    overrides: tuple[str, ...]
    config_dir: Path | None


@dataclass(frozen=True)
class Questions:
    """What is asked beyond the policies' values."""

    at: tuple[float, ...] = ()
    quantiles: tuple[float, ...] = ()
    trend: bool = False
    effects: bool = False
    correction: str | None = None


def _numbers(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> tuple[float, ...]:
    try:
        values = [float(part) for text in texts for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise click.BadParameter("Give finite numbers with commas between them, as in 0.25,0.5.")
    return tuple(dict.fromkeys(values))


def option_group(argument: str, cls: type, *options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Hand the options to the command as one `argument`: a dataclass, or the dictionary of the roles."""
    names = list(ROLES) if cls is dict else [field.name for field in fields(cls)]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gather(**values: Any) -> None:
            group = cls(**{name: values.pop(name) for name in names})
            command(**values, **{argument: group})

        return functools.reduce(lambda inner, option: option(inner), reversed(options), cast(Command, gather))

    return decorate


def _role_option(name: str, role: Role) -> Callable[[Command], Command]:
    more = {"proxies": " Repeat it for each trait.", "types": " Write levels as 'low<mid<high'."}.get(name, "")
    flag = "--" + {"types": "type", "views": "view"}.get(name, name.replace("_", "-"))
    if role.form == "flag":
        return click.option(f"{flag}/--no-{flag[2:]}", name, default=None, help=role.help)
    return click.option(
        flag,
        name,
        metavar="NAME=PATTERN,..." if name == "views" else _METAVARS.get(role.form),
        type=click.Choice(role.choices) if role.choices else float if role.form == "number" else None,
        multiple=role.form in ("patterns", "groups", "types", "values", "labels"),
        help=role.help + more,
    )


role_options = option_group("roles", dict, *(_role_option(name, role) for name, role in ROLES.items()))

among_option = click.option(
    "--among",
    metavar="COLUMN=VALUE",
    multiple=True,
    help="Only for these rows, such as the treated. Repeat it for rows that meet several conditions.",
)

question_options = option_group(
    "questions",
    Questions,
    click.option("--at", metavar="X,...", multiple=True, callback=_numbers, help="The doses or times of the curve."),
    click.option("--quantiles", metavar="SHARE,...", multiple=True, callback=_numbers, help="Such as 0.25,0.5,0.75."),
    click.option("--trend", is_flag=True, help="The linear trend over ordered treatments."),
    click.option("--effects", is_flag=True, help="Test whether the effect differs between rows, and give each row's."),
    click.option("--correction", type=click.Choice(["holm", "fdr"]), help="Correct the p-values for many comparisons."),
)

verbose_option = click.option(
    "--verbose", is_flag=True, help="Print every figure and finding, and each stage's time to standard error."
)

model_options = option_group(
    "fitting",
    ModelOptions,
    click.option("--seed", metavar="N", type=click.IntRange(0, 2**32 - 1), help="The random seed; 0 by default."),
    click.option("--device", metavar="DEVICE", help="Where to compute, such as cpu or cuda."),
    click.option(
        "--set",
        "overrides",
        metavar="KEY=VALUE",
        multiple=True,
        help="A Hydra override, such as latent=factor or trainer.max_epochs=100.",
    ),
    click.option(
        "--config-dir",
        metavar="DIR",
        type=click.Path(exists=True, file_okay=False, path_type=Path),
        help="A folder of your own latent/, balance/ and trainer/ files for --set to choose.",
    ),
)


def is_given(group: RoleOptions | ModelOptions) -> bool:
    """Whether any option of a group was typed."""
    return any(value not in (None, ()) for value in (group if isinstance(group, dict) else vars(group)).values())


def require_roles(roles: RoleOptions) -> None:
    """Stop with a usage error unless the two roles that every fit needs are named."""
    if absent := [f"--{name}" for name in REQUIRED if not roles[name]]:
        absent += ["--proxies (or --covariates)"] * (
            not any(roles[name] for name in ("proxies", "covariates", "propensity", "views"))
        )
        raise click.UsageError(f"Missing {', '.join(absent)}. Name the columns that play these roles.")
