"""Every way in which torchbal computes on a device, as jobs whose answers can be compared between two devices.

A job takes the device, and returns its estimates as pairs of a value and a standard error. The tests run these jobs
where there is a GPU, and a few of them on its stand-in. `scripts/benchmark batch:gpu` runs all on either.
"""

import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from click.testing import CliRunner
from lightning.pytorch import Trainer

import torchbal as tb
from scripts.benchmarks._own_models import UnevenNoise, UnevenNoiseWithGuide
from scripts.benchmarks._runs import MODELS, learned, run
from torchbal import latent
from torchbal.balance import MLPCritic, PolicyValueLayer
from torchbal.cli import main
from torchbal.data import ShardedLog
from torchbal.estimators import AdversarialClass, DeepKernelClass, PolicyLearner
from torchbal.estimators.methods import Batched
from torchbal.lightning import LogDataModule, OutcomeModule, PosteriorModule, PropensityModule
from torchbal.scenarios import load_scenario
from torchbal.scenarios.dimensions import ManyDimensions
from torchbal.testing.logs import DOSES, LOGS, World, plain

Answers = list[tuple[float, float]]
Job = Callable[[str], Answers]

ROWS = 1000
SHORT = latent.Training(method="variational", max_epochs=8)


def _pairs(estimates: Iterable[Any]) -> Answers:
    return [(each.value, each.stderr) for each in estimates]


def _rows(table: pd.DataFrame, value: str = "value") -> Answers:
    return list(table[[value, "stderr"]].dropna().itertuples(index=False, name=None))


def _table(role: str, confounder: Any = "trait", seed: int = 0) -> tuple[pd.DataFrame, dict[str, Any]]:
    world = World(confounder, ROWS, np.random.default_rng(seed))
    frame, roles = LOGS.get(role, plain)(world)
    return frame.assign(extra=world.rng.normal(size=len(frame))), {"treatment": "t", "outcome": "y", **roles}


def _log(role: str = "covariates", confounder: str = "trait", seed: int = 0) -> tb.LoggedData:
    frame, roles = _table(role, confounder, seed)
    return tb.LoggedData.from_frame(frame, **roles)


def _effect(evaluator: tb.PolicyEvaluator, **group: Any) -> tb.Estimate:
    first, second = (1, 0) if evaluator.schema.doses is None else DOSES
    treated, untreated = evaluator.evaluate_all({"first": first, "second": second}, **group)
    return treated - untreated


def _streamed(device: str) -> Answers:
    frame, roles = _table("covariates")
    with tempfile.TemporaryDirectory() as folder:
        for number in range(2):
            frame.iloc[number::2].to_parquet(Path(folder, f"part-{number}.parquet"), index=False)
        return _pairs([_effect(tb.PolicyEvaluator(device=device).fit(ShardedLog.open(folder, **roles)))])


def _role(role: str, device: str) -> Answers:
    """The effect, what the report shows beside it, and the effect again from the saved file on the CPU."""
    evaluator = tb.PolicyEvaluator(device=device).fit(_log(role))
    effect = _effect(evaluator)
    assert evaluator.diagnostics is not None
    evaluator.robustness(effect)
    varied = [(value, effect.stderr) for value in evaluator.sensitivity(effect)["value"].dropna()]
    with tempfile.TemporaryDirectory() as folder:
        evaluator.save(path := Path(folder, "model.torchbal"))
        opened = [_effect(tb.PolicyEvaluator.load(path, device=each)) for each in ("cpu", device)]
    group = _effect(evaluator, among="extra>0")
    return _pairs([effect, group, *opened]) + _rows(evaluator.baselines(effect)) + varied


def _parts(device: str, confounder: str = "trait", **parts: Any) -> Answers:
    evaluator = tb.PolicyEvaluator(device=device, **parts).fit(_log(confounder=confounder))
    return _pairs([_effect(evaluator)])


def _many_dimensions(device: str) -> Answers:
    """The default finds that the kernels miss confounding here, and turns to the deep kernel."""
    scenario = ManyDimensions("fold", 5)
    sample = scenario.sample(600)
    return _pairs([_effect(tb.PolicyEvaluator(latent=scenario.posterior(sample, 8), device=device).fit(sample.data))])


def _question(role: str, ask: Callable[[tb.PolicyEvaluator], Answers], device: str) -> Answers:
    return ask(tb.PolicyEvaluator(device=device).fit(_log(role)))


_QUESTIONS: dict[str, tuple[str, Callable[[tb.PolicyEvaluator], Answers]]] = {
    "a policy from a column": ("covariates", lambda e: _pairs([e.evaluate(lambda f: (f["extra"] > 0).astype(int))])),
    "among the treated": ("covariates", lambda e: _pairs([_effect(e, among="t=1")])),
    "groups": ("covariates", lambda e: _pairs(e.evaluate_by(1, "c").values())),
    "quantiles": ("weights", lambda e: _pairs(e.quantile(1, [0.25, 0.5]).values())),
    "survival": ("event", lambda e: _pairs(e.survival(1, [5, 7]).values())),
    "dose response": ("dose", lambda e: _pairs([*e.dose_response().values(), e.slope()])),
    "each row's effect": ("covariates", lambda e: _rows(e.effects(1, 0), "effect")),
    "heterogeneity": ("covariates", lambda e: _pairs([_effect(e)] if e.heterogeneity(1, 0) else [])),
    "reliabilities": ("reliability", lambda e: _rows(e.reliabilities(_effect(e), (0.6, 0.8)))),
    "bootstrap": ("cluster", lambda e: _pairs(e.bootstrap({"all": 1}, 5))),
    "another outcome": ("covariates", lambda e: _pairs([_effect(e.for_outcome("extra"))])),
    "a new log": ("covariates", lambda e: _pairs([_effect(e.apply(e.data.frame.iloc[300:]))])),
}


def _exact_draws(name: str, device: str, logs: int = 4) -> list[torch.Tensor]:
    scenario, members = load_scenario(name), []
    for seed in range(logs):
        sample = scenario.sample(300, seed)
        z, log_weights = scenario.posterior(sample, draws=16, seed=seed)
        weights = z.new_zeros(z.shape[:2]) if log_weights is None else log_weights
        members.append((z, sample.data.treatment, sample.data.outcome, sample.policy, weights))
    return [torch.stack(parts).to(device) for parts in zip(*members, strict=True)]


def _value_layer(name: str, balance: torch.nn.Module | None, device: str) -> Answers:
    """The values, and each value's change under a small shift of the policy, from its gradient."""
    z, treatment, outcome, policy, log_weights = _exact_draws(name, device)
    found = PolicyValueLayer(balance).to(device)(z, treatment, outcome, policy.requires_grad_(), log_weights)
    (gradient,) = torch.autograd.grad((found.value - found.stderr).sum(), policy)
    errors = found.stderr.tolist()
    return list(zip(found.value.tolist() + gradient[..., 0].sum(-1).tolist(), errors * 2, strict=True))


def _neural_layer(device: str) -> Answers:
    z, treatment, outcome, policy, log_weights = _exact_draws("step", device, logs=1)
    terms = tb.NeuralBalanceLayer(MLPCritic()).to(device)(z, treatment, policy, log_weights) * outcome
    return [(terms.mean().item(), terms.std().item() / terms.numel() ** 0.5)]


def _stacked_fits(device: str) -> Answers:
    logs = [load_scenario("step").sample(500, seed).data for seed in range(4)]
    fits = latent.FactorModel(1).fit_batch(logs, seeds=range(4), training=SHORT, device=device)
    return _pairs(_effect(tb.PolicyEvaluator(latent=fit).fit(log)) for fit, log in zip(fits, logs, strict=True))


def _learned(role: str, device: str) -> Answers:
    result = PolicyLearner(device=device, steps=30).fit(_log(role))
    with tempfile.TemporaryDirectory() as folder:
        result.policy.save(Path(folder, "policy.torchbal"))
    result.policy.recommend(result.evaluator.data.frame)
    return _pairs([result.estimate])


def _own_trainer(device: str) -> Answers:
    data = _log()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        modules = PosteriorModule(data, latent.FactorModel(1)), OutcomeModule(data), PropensityModule(data)
        for module in modules:
            quiet = dict.fromkeys(
                ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
            )
            Trainer(max_epochs=3, accelerator=device, devices=1, **quiet).fit(module, LogDataModule(data))
    estimate = tb.PolicyEvaluator(latent=modules[0].posterior()).fit(data).evaluate(1)
    return _pairs([estimate]) + [(each.method().evaluate(data, 1).value, estimate.stderr) for each in modules[1:]]


def _command(*arguments: object) -> None:
    outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output


def _run(settings: str, device: str) -> Answers:
    """Methods without a standard error are compared on the scale of the outcome's, which is about 0.2 here."""
    table = run(f"sizes=[400] replicates=2 {settings} device={device}").results.fillna({"stderr": 0.2})
    return _rows(table, "estimate") + _rows(table, "truth")


def _batched_run(scenario: str, precision: str, device: str) -> Answers:
    return _run(f"{learned(scenario, 400)} methods=[batched] +method.batched.precision={precision}", device)


def _batched_logs(model: latent.LatentModel, roles: Iterable[str], device: str) -> Answers:
    """Two logs for each role, in one call."""
    logs = [_log(role, seed=seed) for role in roles for seed in range(2)]
    results = Batched(model, SHORT if isinstance(model, latent.DeepVAE) else None).evaluate_batch(
        logs, 1, device=device
    )
    assert not any(each.failure for each in results), results
    return _pairs(results)


def _simulated(name: str, device: str) -> Answers:
    """The mean size of each simulated quantity, on the scale of the error that other random numbers would make."""
    stack = load_scenario(name)._sample_stack(ROWS, range(4), device)
    parts = [part.double().nan_to_num() for part in (*stack.rows, stack.encoded, stack.policy)]
    return [(part.abs().mean().item(), part.norm().item() / part.numel()) for part in parts]


def _saved_by(command: str, device: str) -> Answers:
    with tempfile.TemporaryDirectory() as scratch:
        table, folder = Path(scratch, "log.csv"), Path(scratch, "out")
        _table("covariates")[0].to_csv(table, index=False)
        model = folder / "model.torchbal"
        if command == "train":
            data = f"data.path={table}", "data.treatment=t", "data.outcome=y", "data.proxies='x*'", "data.covariates=c"
            _command("train", *data, "baseline=[dirx,dirz,ips]", f"device={device}", f"output_dir={folder}")
        else:
            roles = "--treatment", "t", "--outcome", "y", "--proxies", "x*", "--covariates", "c"
            model = Path(scratch, "model.torchbal")
            _command("evaluate", table, *roles, "--device", device, "--out", folder, "--save", model)
        return _pairs([_effect(tb.PolicyEvaluator.load(model))])


# Longer training repeats the same operations, and a GPU that many processes share is slow at them.
_LEARNERS = "learn_balanced", "learn_ips", "learn_dirx"
_FEW_EPOCHS = " ".join(f"+method.{name}.network.max_epochs=10" for name in ("ips", "dirx", "dirz", "dirz_pooled"))
_FEW_STEPS = " ".join(
    [f"+method.{name}.learner.steps=30" for name in _LEARNERS]
    + [f"+method.{name}.method.network.max_epochs=10" for name in _LEARNERS[1:]]
)

PARTS: dict[str, dict[str, Job]] = {
    "Layers": {
        **{name: partial(_value_layer, name, None) for name in ("step", "classes", "multi")},
        "simplex": partial(_value_layer, "step", tb.KernelBalanceLayer(constraint="simplex")),
        "neural": _neural_layer,
    },
    "Roles": {role: _streamed if role == "shards" else partial(_role, role) for role in LOGS},
    "Questions": {name: partial(_question, role, ask) for name, (role, ask) in _QUESTIONS.items()},
    "Latent models": {
        "two factors": partial(_parts, latent=latent.FactorModel(2)),
        "variational": partial(_parts, latent=latent.FactorModel(1), training=SHORT),
        "classes": partial(_parts, confounder="class", latent=latent.LatentClasses(2)),
        "mixture": partial(_parts, confounder="class", latent=latent.GaussianMixture(2), training=SHORT),
        "flexible": partial(_parts, latent=latent.FlexibleModel(1)),
        "flexible, two traits": partial(_parts, latent=latent.FlexibleModel(2)),
        "VAE": partial(_parts, latent=latent.DeepVAE(1, ensemble=2), training=SHORT),
        "bridge": partial(_parts, latent=latent.ProximalBridge()),
        "kernel bridge": partial(_parts, latent=latent.ProximalBridge(kernel=True)),
        "stacked fits": _stacked_fits,
        "your own sites": partial(_parts, latent=latent.PyroModel(UnevenNoise), training=SHORT),
        "your own guide": partial(_parts, latent=latent.PyroModel(UnevenNoiseWithGuide), training=SHORT),
    },
    "Function classes": {
        "deep kernel": partial(_parts, balance=DeepKernelClass(steps=20, folds=2)),
        "the default in many dimensions": _many_dimensions,
        "adversarial": partial(_parts, balance=AdversarialClass(max_rounds=4)),
        "a given layer": partial(_parts, balance=tb.KernelBalanceLayer(constraint="arm_sums", solver="lowrank")),
    },
    "Training": {
        "a policy": partial(_learned, "covariates"),
        "a policy for a dose": partial(_learned, "dose"),
        "your own trainer": _own_trainer,
    },
    "Simulators": {
        **{name: partial(_simulated, name) for name in MODELS},
        **{
            f"exact posteriors of {name}": partial(_run, f"scenario={name} methods=[batched]")
            for name in (*MODELS, "nonlinear")
        },
    },
    "Batched": {
        **{name: partial(_batched_run, name, "float64") for name in MODELS},
        "roles": partial(_batched_logs, latent.FactorModel(1), sorted(Batched.supports & set(LOGS))),
        "VAE": partial(_batched_logs, latent.DeepVAE(1, ensemble=2), ["covariates"]),
    },
    "Batched in float32": {name: partial(_batched_run, name, "float32") for name in MODELS},
    "Commands": {
        "evaluate": partial(_saved_by, "evaluate"),
        "train": partial(_saved_by, "train"),
        "run, weights": partial(_run, "methods=[optz,simplex_optz,optx,optx_tuned,evaluator]"),
        "run, networks": partial(_run, f"methods=[ips,dirx,dirz,dirz_pooled,dirz_optz] {_FEW_EPOCHS}"),
        "run, learned posteriors": partial(_run, "posterior=learned trainer=variational methods=[optz,evaluator]"),
        "run, peers": partial(_run, "posterior=learned methods=[peer/least_squares,peer/two_stage,variant/bridge]"),
        "run, policies": partial(_run, f"scenario=learn_linear methods=[{','.join(_LEARNERS)}] {_FEW_STEPS}"),
    },
}
"""By the part of the library, and then by name."""

JOBS = {f"{part}: {name}": job for part, jobs in PARTS.items() for name, job in jobs.items()}

LONGEST = (
    *("Commands: train", "Questions: heterogeneity", "Commands: run, learned posteriors", "Batched: roles"),
    *(f"Roles: {role}" for role in LOGS),
    *("Latent models: stacked fits", "Function classes: deep kernel", "Function classes: a given layer"),
    *("Commands: evaluate", "Commands: run, policies", "Training: a policy", "Batched: VAE"),
)
"""The jobs with the most tensor operations, roughly in falling order."""

QUICK = ("Layers: simplex", "Layers: neural", "Latent models: bridge", "Simulators: multi", "Batched: step")
"""Jobs that take a second or two on the stand-in."""
