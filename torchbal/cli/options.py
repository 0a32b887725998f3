"""Options that commands share. Each group reaches the command as one object."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, cast

import click

Command = Callable[..., None]


@dataclass(frozen=True)
class RoleOptions:
    """Which columns play which part, as typed."""

    treatment: str | None
    outcome: str | None
    proxies: tuple[str, ...]
    covariates: tuple[str, ...]
    types: tuple[str, ...]
    seen_by_logger: tuple[str, ...]
    affects_outcome: tuple[str, ...] = ()
    weights: str | None = None
    cluster: str | None = None
    propensity: str | None = None
    missing_outcomes: str | None = None


@dataclass(frozen=True)
class ModelOptions:
    """How to fit."""

    seed: int | None
    device: str | None
    overrides: tuple[str, ...]
    config_dir: Path | None


def option_group(argument: str, cls: type, *options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gather(**values: Any) -> None:
            group = cls(**{field.name: values.pop(field.name) for field in fields(cls)})
            command(**values, **{argument: group})

        return functools.reduce(lambda inner, option: option(inner), reversed(options), cast(Command, gather))

    return decorate


role_options = option_group(
    "roles",
    RoleOptions,
    click.option("--treatment", metavar="COLUMN", help="The logged treatment, with any labels."),
    click.option("--outcome", metavar="COLUMN", help="The outcome: numbers, or yes and no."),
    click.option(
        "--proxies",
        metavar="[TRAIT=]PATTERN,...",
        multiple=True,
        help="Noisy measures of the hidden confounder. Repeat it for each trait. Without any, only the "
        "covariates are adjusted for.",
    ),
    click.option("--covariates", metavar="PATTERN,...", multiple=True, help="Confounders measured without error."),
    click.option(
        "--type",
        "types",
        metavar="PATTERN=TYPE",
        multiple=True,
        help="Declare continuous, binary, ordinal or categorical, or ordered levels as 'low<mid<high'.",
    ),
    click.option("--seen-by-logger", metavar="PATTERN,...", multiple=True, help="Proxies that the logging policy saw."),
    click.option(
        "--affects-outcome", metavar="PATTERN,...", multiple=True, help="Proxies with their own effect on the outcome."
    ),
    click.option("--weights", metavar="COLUMN", help="Sampling weights, on any scale."),
    click.option("--cluster", metavar="COLUMN", help="Rows that share this value are dependent, as a user's rows are."),
    click.option("--propensity", metavar="COLUMN", help="The logged probability of the logged treatment."),
    click.option(
        "--missing-outcomes",
        type=click.Choice(["refuse", "balance"]),
        help="With balance, rows that have an outcome are weighted to stand for those that lack one.",
    ),
)

among_option = click.option(
    "--among",
    metavar="COLUMN=VALUE",
    multiple=True,
    help="Only for these rows, such as the treated. Repeat it for rows that meet several conditions.",
)

verbose_option = click.option(
    "--verbose", is_flag=True, help="Print each stage and its time to standard error, in place of the progress bar."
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
    return any(value not in (None, ()) for value in vars(group).values())


def require_roles(roles: RoleOptions) -> None:
    """Stop with a usage error unless the two roles that every fit needs are named."""
    if absent := [f"--{name}" for name in ("treatment", "outcome") if not getattr(roles, name)]:
        absent += ["--proxies (or --covariates)"] * (not (roles.proxies or roles.covariates or roles.propensity))
        raise click.UsageError(f"Missing {', '.join(absent)}. Name the columns that play these roles.")
