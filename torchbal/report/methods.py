"""A paragraph that states what one fit did, for a paper's methods section."""

import torch

from torchbal import __version__
from torchbal.data.schema import Schema, settings_of
from torchbal.estimators import PolicyEvaluator
from torchbal.report.inputs import check_evaluator
from torchbal.report.text import count, visible

_MOST_NAMED = 12


def methods_paragraph(evaluator: PolicyEvaluator) -> str:
    """This fit's roles, model, repairs, assumptions, versions and citations, as plain text.

    Args:
        evaluator: A fitted one, which has answered the paper's questions.
    """
    check_evaluator(evaluator)
    schema, posterior = evaluator.schema, evaluator.posterior
    parts = [
        f"We estimated the mean of {schema.outcome} under policies for {schema.treatment} from "
        f"{count(evaluator.rows, 'row')}, with optimally balanced weights (Bennett and Kallus, 2019, Policy Evaluation "
        "with Latent Confounders via Optimal Balance, NeurIPS).",
        *_roles(schema),
    ]
    if posterior is not None:
        parts.append(f"The latent model, which did not see the outcome, was: {posterior.description}.")
        if posterior.module.observes_z:
            parts.append("The bridge follows Miao, Geng and Tchetgen Tchetgen (2018, Biometrika).")
    if evaluator.repairs:
        parts += ["Tests on the data called for these changes.", *evaluator.repairs]
    parts.append(
        "The estimates assume overlap, no interference, and no confounding beyond the covariates"
        + (" and what the proxies measure. " if schema.proxies else ". ")
        + "The proxies are taken to be unchanged by the treatment, and to bear on it and on the outcome only through "
        "the confounders, except as stated." * bool(posterior)
    )
    parts.append(
        "The intervals come from each row's influence on the estimate"
        + (", and include the error of the latent model." if posterior else ".")
    )
    parts.append(f"We used torchbal {__version__} and PyTorch {torch.__version__}, with the seed {evaluator.seed}.")
    return visible(" ".join(each.strip() for each in parts))


def _names(names: list[object]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(str, names[:_MOST_NAMED])) + more


def _roles(schema: Schema) -> list[str]:
    axes, settings = {name for view in schema.views for name in view.axis_names}, settings_of(schema)
    proxies = [each for each in schema.proxies if each.name not in axes and not each.verified]
    lists: dict[str, list[object]] = {
        f"The proxies{f' of {trait}' if trait else ''} were": [
            each.name for each in proxies if each.trait == trait and each.name != trait
        ]
        for trait in schema.traits or (None,)
    }
    lists |= {
        "The views were": [f"{view.name} ({len(view.axes)} principal axes)" for view in schema.views],
        "A subset of rows had the confounder itself in": [each.name for each in schema.proxies if each.verified],
        "The reliabilities were taken as": [
            f"{1 - each.noise**2:.2f} for {each.name}" for each in proxies if each.noise is not None
        ],
        "The treatment could depend directly on": [each.name for each in proxies if each.seen],
        "The outcome could depend directly on": [each.name for each in proxies if each.affects_outcome],
        "The covariates were": [each.name for each in schema.covariates if each.name not in axes],
    }
    parts = [f"{start} {_names(names)}." for start, names in lists.items() if names]
    design = {
        "weights": "Rows were weighted by {}.",
        "counts": "Each row stood for {} units.",
        "cluster": "Errors were clustered by {}.",
        "propensity": "The logged propensities in {} were balanced.",
        "imputation": "The imputations numbered by {} were pooled.",
        "event": "The outcome was a censored time, with its event in {}.",
        "horizon": "Its mean up to {:g} came from augmented inverse-probability-of-censoring weights with Cox models, "
        "which assume that censoring depends only on what was recorded.",
    }
    known = {**settings, **schema.design}
    parts += [text.format(known[role]) for role, text in design.items() if role in known]
    if schema.missing_outcomes == "balance":
        parts.append("Missing outcomes were taken to be missing at random.")
    if schema.doses is not None:
        parts.append(
            "The dose was balanced as a quantity, through the product of a Matérn kernel with that of the confounders."
        )
    return parts
