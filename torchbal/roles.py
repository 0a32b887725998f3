"""The roles that columns play. The Python arguments, the flags, the config keys and the saved schema follow from here.

`torchbal --help` reads this module, so it imports nothing slow.
"""

import difflib
import functools
import inspect
import textwrap
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Required, TypedDict, TypeVar, cast, get_args, get_type_hints

from torchbal.errors import DataError

Selection = Hashable | Iterable[Hashable]
Proxies = Selection | Mapping[str, Selection]
Types = Mapping[Any, str | Sequence[Any]]
MissingOutcomes = Literal["refuse", "balance"]
Function = TypeVar("Function", bound=Callable[..., Any])


SCREENS = ("codes", "wild", "fillers", "piles", "copies", "leaks")
"""The tests of a column's values: for missing codes, wild values, a filler among them, a filler beyond either end,
copies of another measure, and leaks of the outcome."""
# Many rows may truly share one amount, such as zero.
_AMOUNT = ("fillers", "piles")


class Role(NamedTuple):
    """Its `form` says what it takes. `help` is for every reader, and `in_python` adds to it in the docstring."""

    form: Literal["column", "patterns", "groups", "types", "choice", "label", "labels", "values", "number", "flag"]
    help: str
    in_python: str = ""
    default: Any = None
    choices: tuple[str, ...] = ()
    waives: tuple[str, ...] = ()
    """Those of the `SCREENS` that would misjudge its columns. They get all the others."""


class Roles(TypedDict, total=False):
    # The labels of a treatment are screened as they are counted. Those of clusters and imputations may be anything.
    treatment: Required[Annotated[Hashable, Role("column", "The logged treatment, with any labels.", waives=SCREENS)]]
    outcome: Required[
        Annotated[
            Hashable, Role("column", "The outcome: numbers, or yes and no.", waives=(*_AMOUNT, "copies", "leaks"))
        ]
    ]
    proxies: Annotated[
        Proxies,
        Role(
            "groups",
            "Noisy measures of the hidden confounder, by trait or in one list. Without any, only the covariates are "
            "adjusted for.",
            'Give names or patterns such as "item_*", or a mapping from traits to these.',
            waives=("piles",),
        ),
    ]
    covariates: Annotated[
        Selection, Role("patterns", "Confounders measured without error.", default=(), waives=_AMOUNT)
    ]
    types: Annotated[
        Types | None,
        Role(
            "types",
            "Declares continuous, binary, ordinal, categorical, choices, date or raw, or ordered levels from low to "
            "high.",
            'It maps names or patterns to these, and a later entry overrides an earlier one. "date-dmy", "date-mdy" '
            'and "date-ymd" also settle the order of day, month and year. "raw" keeps a proxy for a model of your own, '
            "also one that holds vectors or images.",
        ),
    ]
    seen_by_logger: Annotated[Selection, Role("patterns", "Proxies that the logging policy saw.", default=())]
    affects_outcome: Annotated[Selection, Role("patterns", "Proxies with their own effect on the outcome.", default=())]
    weights: Annotated[
        Hashable,
        Role(
            "column",
            "Sampling weights, on any scale.",
            "Each treatment needs a positive one.",
            waives=(*_AMOUNT, "leaks"),
        ),
    ]
    counts: Annotated[
        Hashable,
        Role("column", "How many independent units each row stands for, as in a table of frequencies.", waives=SCREENS),
    ]
    cluster: Annotated[
        Hashable,
        Role(
            "column",
            "Rows that share this value are dependent, as a user's rows are.",
            '`7`, `7.0` and `"7"` are one label, and letter case counts.',
            waives=SCREENS,
        ),
    ]
    propensity: Annotated[
        Hashable, Role("column", "The logged probability of the logged treatment.", waives=("codes", "wild", *_AMOUNT))
    ]
    propensity_of: Annotated[
        Hashable,
        Role("label", "Of two treatments, the one whose probability the propensity column holds in every row."),
    ]
    missing_outcomes: Annotated[
        MissingOutcomes,
        Role(
            "choice",
            "With balance, rows that have an outcome are weighted to stand for those that lack one.",
            "`drop_incomplete` then drops only rows without a treatment.",
            "refuse",
            get_args(MissingOutcomes),
        ),
    ]
    missing_covariates: Annotated[
        Literal["impute", "indicator"],
        Role(
            "choice",
            "With indicator, a covariate's gaps are only a group of their own. That is right if the logger lacked the "
            "value too, or if none exists.",
            default="impute",
            choices=("impute", "indicator"),
        ),
    ]
    imputation: Annotated[
        Hashable,
        Role("column", "Numbers the copies in a stack of multiple imputations, which are then pooled.", waives=SCREENS),
    ]
    reliability: Annotated[
        Mapping[Any, float] | None,
        Role(
            "values",
            "The share of a score's variance that is not noise, such as Cronbach's alpha.",
            "It maps proxies to numbers. In a plain list, each such score is a trait of its own.",
        ),
    ]
    error_sd: Annotated[
        Mapping[Any, Any] | None,
        Role(
            "values",
            "Instead, the standard deviation of a score's noise: a number, or a column that has each row's.",
            waives=_AMOUNT,
        ),
    ]
    replicates: Annotated[
        Mapping[str, Selection] | None,
        Role(
            "groups",
            "Two or more readings of one trait, in the same units and with equal, independent noise. Only some rows "
            "need more than one.",
            "It maps traits to these.",
        ),
    ]
    views: Annotated[
        Mapping[str, Selection] | None,
        Role(
            "groups",
            "Blocks of columns, or columns of vectors, whose noise is shared only within each, such as embeddings.",
            "It maps names to these. Give two, or one with `verified`.",
        ),
    ]
    verified: Annotated[
        Hashable, Role("column", "The confounder itself, a class or a number, in a random subset of the rows.")
    ]
    dose: Annotated[
        bool | None,
        Role(
            "flag",
            "Whether the treatment is a quantity. By default it is not, and one that looks so is refused.",
            waives=_AMOUNT,
        ),
    ]
    event: Annotated[
        Hashable,
        Role(
            "column",
            "Makes the outcome a time: 1 where it ended in the event, and 0 where it is censored.",
            waives=SCREENS[1:],
        ),
    ]
    horizon: Annotated[float | None, Role("number", "With an event, the time up to which the mean is taken.")]
    cause: Annotated[
        Hashable,
        Role(
            "label",
            "The event column's label for the event of interest. Other labels that do not mean censoring are competing "
            "events, and with those the mean is the time lost to this cause.",
        ),
    ]
    censored: Annotated[
        Selection,
        Role(
            "labels",
            "The event column's labels that mean censoring, if not 0. Without a cause, every other label is the event.",
            default=(),
        ),
    ]
    entry: Annotated[
        Hashable,
        Role(
            "column",
            "With an event, the time at which a row came under observation, on the same clock.",
            waives=(*_AMOUNT, "wild"),
        ),
    ]


REQUIRED = ("treatment", "outcome")
ROLES: dict[str, Role] = {
    name: (get_args(hint)[0] if name in REQUIRED else hint).__metadata__[0]
    for name, hint in get_type_hints(Roles, include_extras=True).items()
}
SETTINGS = {
    name: role
    for name, role in ROLES.items()
    if name not in (*REQUIRED, "verified") and role.form in ("column", "choice", "label", "labels", "number", "flag")
}
"""The roles that a schema keeps as they were given. The others become its proxies and covariates."""

OPTIONAL = (
    *(name for name in ROLES if name not in (*REQUIRED, "proxies", "types", "propensity_of", "horizon", "censored")),
    "shards",
)
"""What a latent model, a function class or a method may list in its `supports`. "shards" stands for a sharded log."""

# The parts build their `supports` from these groups, so a new role is refused everywhere until a group takes it.
ADJUSTMENT = frozenset({"covariates", "missing_covariates", "cluster", "propensity"})
TIME_ROLES = ("event", "horizon", "cause", "censored", "entry")
"""Those that belong to one outcome, and make it a time."""
DESIGN = frozenset({"weights", "counts", "imputation", "missing_outcomes", "event", "cause", "entry"})
"""Roles under which the plain mean of the rows' outcomes is not the population's."""
MEASUREMENT = frozenset(
    {"seen_by_logger", "affects_outcome", "reliability", "error_sd", "replicates", "views", "verified"}
)
"""Roles that say how the proxies relate to the confounder."""
AROUND_THE_MODEL = (ADJUSTMENT - {"covariates"}) | DESIGN | {"affects_outcome", "shards"}
"""Roles that the training and the balancing handle for any latent model."""


def check_choice(name: str, value: Any) -> None:
    if (choices := ROLES[name].choices) and value not in choices:
        raise DataError(f"{name} is {value!r}. Choose {' or '.join(map(repr, choices))}.")


def takes_roles(function: Function) -> Function:
    """Check a function's `**roles`, fill in their defaults, and list them in its signature.

    In its docstring, a line `ROLES` becomes their descriptions, and `ROLES:` their names.
    """
    *own, _ = (signature := inspect.signature(function)).parameters.values()
    listed = {name: role for name, role in ROLES.items() if name not in signature.parameters}
    known = [*listed, *(each.name for each in own)]

    @functools.wraps(function)
    def checked(*arguments: Any, **given: Any) -> Any:
        for name in given.keys() - known:
            hint = "".join(f" Did you mean {each!r}?" for each in difflib.get_close_matches(name, known, 1))
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}.{hint}")
        if absent := [name for name in REQUIRED if name not in given]:
            raise TypeError(f"{function.__name__}() is missing the keyword argument {absent[0]!r}.")
        given = {name: role.default for name, role in listed.items()} | given
        for name in listed:
            check_choice(name, given[name])
        return function(*arguments, **given)

    keyword, empty = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
    roles = [inspect.Parameter(n, keyword, default=empty if n in REQUIRED else r.default) for n, r in listed.items()]
    checked.__signature__ = signature.replace(parameters=sorted([*roles, *own], key=lambda each: each.kind))  # type: ignore[attr-defined]
    lines = (textwrap.wrap(f"{name}: {role.help} {role.in_python}", 100) for name, role in ROLES.items())
    text = inspect.cleandoc(function.__doc__ or "").replace("ROLES:", ", ".join(ROLES) + ":")
    checked.__doc__ = text.replace("ROLES", "\n    ".join("\n        ".join(each) for each in lines))
    return cast(Function, checked)
