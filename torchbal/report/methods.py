"""A paragraph that states what one fit did, for a paper's methods section."""

from collections.abc import Iterator

import torch

from torchbal import __version__
from torchbal.answers.results import Results
from torchbal.data.measures.views import axis_columns
from torchbal.data.schema import Schema, settings_of
from torchbal.estimators import KernelClass, PolicyEvaluator
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.results.comparisons import outcome_text
from torchbal.estimators.results.sources import ErrorSources
from torchbal.estimators.weighting.layer_class import class_name
from torchbal.latent import Draws, Posterior
from torchbal.report.inputs import Estimates, check_evaluator, listed
from torchbal.report.text import count, visible

_MOST_NAMED = 12
_LEAST_DOUBT = 0.05
"""Model uncertainty is mentioned from this share of a variance on."""


def methods_paragraph(evaluator: PolicyEvaluator, estimates: Estimates | None = None) -> str:
    """This fit's roles, model, repairs, assumptions, intervals, versions and citations, as plain text.

    Args:
        evaluator: A fitted one, which has answered the paper's questions.
        estimates: Those that the paper reports, such as differences. By default, all that the evaluator has given.
    """
    check_evaluator(evaluator)
    fit, schema, posterior = evaluator._fitted.fit, evaluator.schema, evaluator.posterior
    errors = evaluator._fitted.errors if estimates is None else ErrorSources().add(listed(estimates))
    parts = [
        f"We estimated the mean of {outcome_text(schema)} under policies for {schema.treatment} from "
        f"{count(evaluator.rows, 'row')}, with optimally balanced weights (Bennett and Kallus, 2019, Policy Evaluation "
        "with Latent Confounders via Optimal Balance, NeurIPS).",
        *_roles(schema),
        *_weights(fit),
        *_model(fit, posterior),
    ]
    if evaluator.repairs:
        parts += ["Tests on the data called for these changes.", *evaluator.repairs]
    parts += [*_assumptions(schema, posterior), *_intervals(fit, posterior, errors)]
    parts.append(f"We used torchbal {__version__} and PyTorch {torch.__version__}, with the seed {evaluator.seed}.")
    return visible(" ".join(part.strip() for part in parts))


def paragraph_of(results: Results) -> str:
    """The paragraph for all the estimates that an output shows."""
    estimates = [quantity.estimate for answer in results.answers for quantity in answer.quantities]
    curves = (curve for answer in results.answers for named in answer.curves.values() for curve in named.values())
    return methods_paragraph(results.evaluator, [*estimates, *(each for curve in curves for each in curve.values())])


def _weights(fit: Fit) -> Iterator[str]:
    specification, schema = fit.specification, fit.schema
    if not isinstance(balance := specification.balance, KernelClass):
        yield f"The weights came from {class_name(balance)}, and not from the default kernels."
    if (learned := specification.learned) is not None:
        which = "the average of all networks" if learned.pooled else "the networks that had not seen it"
        yield (
            f"Neural networks learned the balanced features in {len(learned.networks)} folds, and each row got those "
            f"of {which}. The standard errors use cross-fitted residuals, and allow for the bias that is left."
        )
    if schema.missing_outcomes == "balance" and (fit.log.streamed or fit.log.kept.outcome.isnan().any()):
        yield "Missing outcomes were taken to be missing at random."
    if schema.propensity is None:
        return
    if not specification.calibrated:
        yield f"The logged propensities in {schema.propensity} did not match the treatments that the rows received."
    if fit.arms == 2 and specification.calibrated:
        yield f"The logged propensities in {schema.propensity} were balanced."
    elif fit.from_sums:
        yield f"The inverse of {schema.propensity} gave first weights, which the balancing corrected."
    else:
        yield f"The weights did not use {schema.propensity}."


def _model(fit: Fit, posterior: Posterior | None) -> Iterator[str]:
    if isinstance(fit.specification.latent, Draws):
        yield "The confounders' posterior was given as draws."
    if posterior is None:
        return
    yield f"The latent model, which did not see the outcome, was: {posterior.description}."
    if posterior.module.observes_z:
        yield "The bridge follows Miao, Geng and Tchetgen Tchetgen (2018, Biometrika)."
    if names := [posterior.schema.proxies[j].name for j, _ in posterior.recipe.coding.assumed]:
        yield f"The data could not show the noise in {_names(names)}, so none was assumed, and bias may remain."


def _assumptions(schema: Schema, posterior: Posterior | None) -> Iterator[str]:
    measured = " and what the proxies measure" * bool(schema.proxies)
    yield f"The estimates assume overlap, no interference, and no confounding beyond the covariates{measured}."
    if posterior is not None:
        verified = posterior.recipe.options.get("balanced")
        yield "The proxies are taken to be unchanged by the treatment, and to bear on it " + (
            "only through the confounders, except as stated."
            if verified
            else "and on the outcome only through the confounders, except as stated."
        )


def _intervals(fit: Fit, posterior: Posterior | None, errors: ErrorSources) -> Iterator[str]:
    if errors.replicates:
        refits = " or ".join(map(str, sorted(errors.replicates)))
        again = ", in each of which the latent model was fitted again" * (posterior is not None)
        subject = "Some intervals" if errors.by_influence else "The intervals"
        yield f"{subject} come from a bootstrap with {refits} replicates{again}."
    if errors.by_influence or not errors.replicates:
        start = (
            f"{'The others' if errors.replicates else 'The intervals'} come from each row's influence on the estimate"
        )
        if posterior is None:
            yield start + (", and take the draws' model as known." if fit.source.traits else ".")
        elif posterior.information is not None:
            yield f"{start}, and include the error of the latent model."
        elif posterior.ensemble:
            yield f"{start}, and include the error of the latent model, from an ensemble of {len(posterior.ensemble)}."
        else:
            yield f"{start}, and leave out the error of the latent model, which has no usable information matrix."
    if errors.doubt >= _LEAST_DOUBT:
        yield (
            "They also allow for model uncertainty, from other models that fit about as well and from misfit that "
            f"remains. That is up to {errors.doubt:.0%} of a variance."
        )


def _names(names: list[object]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(str, names[:_MOST_NAMED])) + more


def _roles(schema: Schema) -> list[str]:
    axes, settings = axis_columns(schema.views), settings_of(schema)
    proxies = [each for each in schema.proxies if each.name not in axes and not each.verified]
    lists: dict[str, list[object]] = {
        f"The proxies{f' of {trait}' if trait else ''} were": [
            each.name for each in proxies if each.trait == trait and each.name != trait
        ]
        for trait in schema.traits or (None,)
    }
    lists |= {
        "The views were": [
            f"{view.name} ({len(view.axis_names)} {'cross-fitted canonical' if view.splitter else 'principal'} axes)"
            for view in schema.views
        ],
        "A subset of rows had the confounder itself in": [each.name for each in schema.proxies if each.verified],
        "The reliabilities were taken as": [
            f"{1 - each.noise**2:.2f} for {each.name}" for each in proxies if each.noise is not None
        ],
        "Equal loadings and equal, independent noise were assumed within each trait for the replicates": [
            each.name for each in proxies if each.replicate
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
        "imputation": "The imputations numbered by {} were pooled.",
        "event": "The outcome was a censored time, with its event in {}.",
        "cause": "The event of interest was {}.",
        "competing": "The events {} competed with it, so its risk is a cumulative incidence, and the mean is that of "
        "the time lost to it.",
        "horizon": "Its mean up to {:g} came from augmented inverse-probability-of-censoring weights with Cox models, "
        "which assume that censoring depends only on what was recorded.",
        "entry": "Rows were at risk from their entry in {}, which was taken to be independent of the event given what "
        "was recorded, and were weighted by the inverse of their chance to survive until then.",
    }
    known = {**settings, **schema.design} | ({"competing": _names(list(schema.competing))} if schema.competing else {})
    parts += [text.format(known[role]) for role, text in design.items() if role in known]
    if schema.doses is not None:
        parts.append(
            "The dose was balanced as a quantity, through the product of a Matérn kernel with that of the confounders."
        )
    return parts
