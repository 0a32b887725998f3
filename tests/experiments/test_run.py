import re
import subprocess
import sys
from importlib.resources import files

import pandas as pd
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from tests.experiments.running import PROGRAM, ROOT, add_method, assert_same, results, run
from torchbal.experiments import experiment
from torchbal.experiments.plan import Plan
from torchbal.latent import FactorModel, LatentClasses

CONFIGS = files("torchbal.configs")
SMALL_NETWORKS = [
    "method.ips.network.hidden=[8]",
    *(f"method.{name}.network.max_epochs=3" for name in ("ips", "dirx", "dirz")),
]
NETWORKS = ["methods=[optz,ips,dirx,dirz,dirz_ips]", *(f"+{change}" for change in SMALL_NETWORKS)]


def options(group):
    return sorted(
        path.relative_to(CONFIGS / group).with_suffix("").as_posix() for path in (CONFIGS / group).rglob("*.yaml")
    )


@pytest.fixture
def plan_of(monkeypatch, tmp_path):
    """Build everything that the arguments describe, and solve nothing."""
    plans = []
    monkeypatch.setattr(experiment, "run_experiment", lambda settings: plans.append(Plan(settings)))

    def build(*arguments):
        run(tmp_path, *arguments)
        return plans.pop()

    return build


def test_every_scenario_and_method_instantiates(plan_of):
    plan = plan_of(f"scenarios=[{','.join(options('scenario'))}]", f"methods=[{','.join(options('method'))}]")
    assert sorted(plan.scenarios) == options("scenario")
    assert sorted(name for name, _ in plan.methods) == options("method")
    assert isinstance(plan.methods["evaluator_classes", None].latent, LatentClasses)


@pytest.mark.parametrize(
    "choice",
    [f"{group}={name}" for group in ("kernel", "posterior", "latent", "balance", "trainer") for name in options(group)],
)
def test_every_other_config_instantiates(plan_of, choice):
    assert len(plan_of("posterior=learned", "methods=[optz,evaluator]", choice).methods) == 2


@pytest.mark.parametrize("name", ["paper", "coverage", "hard"])
def test_experiments_instantiate(plan_of, name):
    assert len(plan_of(f"experiment={name}").scenarios) == 4


@pytest.mark.parametrize("name", options("launcher"))
def test_launchers_compose(name):
    pytest.importorskip(f"hydra_plugins.hydra_{name}_launcher")
    with initialize_config_module("torchbal.configs", version_base="1.3"):
        config = compose("run", [f"launcher={name}"], return_hydra_config=True)
    assert name in config.hydra.launcher._target_


def test_the_paper_experiment_has_every_published_cell(plan_of):
    cells = {key[:4] for key in plan_of("experiment=paper").grid()}
    published = pd.read_csv(files("torchbal.experiments") / "paper_tables.csv").astype(object)
    published = published.where(published.notna(), None)
    assert len(published) == 368
    assert {tuple(row[:4]) for row in published.to_numpy()} <= cells


def test_a_tiny_grid_writes_everything(tmp_path):
    methods = "methods=[optz,simplex_optz,optx,optx_tuned,evaluator,dirz_pooled_optz]"
    outcome = run(
        tmp_path, "experiment=paper", "scenario=exp", "sizes=[200]", "replicates=3", "gammas=[1,5]", methods, plots=True
    )
    table, summary = results(tmp_path), pd.read_csv(tmp_path / "summary.csv")
    assert len(table) == 3 * 11
    assert table["failure"].isna().all()
    assert table.groupby("replicate")["seed"].nunique().eq(1).all()
    assert list(summary[summary["coverage"].notna()]["method"]) == ["evaluator"]
    assert len(pd.read_csv(tmp_path / "comparison.csv")) == 8
    assert re.search(r"\d of 6 optz, simplex_optz and optx cells agree", outcome.stdout)
    assert {"torch", "torchbal"} <= set(OmegaConf.load(tmp_path / "config.yaml").versions)
    assert "| optz γ=5 |" in (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert r"simplex\_optz $\gamma$=1 &" in (tmp_path / "tables.tex").read_text(encoding="ascii")
    assert sorted(path.name for path in (tmp_path / "plots").iterdir()) == ["exp_bias.png", "exp_rmse.png"]


@pytest.mark.parametrize("fresh", ["true", "false"])
def test_a_result_depends_only_on_the_seed_and_its_identity(tmp_path, monkeypatch, fresh):
    monkeypatch.setattr("torchbal.estimators.methods.baselines._FRESH_STEPS", 50)
    common = [*NETWORKS, f"fresh={fresh}"]
    run(tmp_path / "all", *common, "scenarios=[step,cubic]", "sizes=[40,60]", "replicates=2")
    run(tmp_path / "few", *common, "methods=[dirz_ips,dirx,optz]", "scenario=cubic", "sizes=[60]", "replicates=1")
    everything, few = results(tmp_path / "all"), results(tmp_path / "few")
    assert everything["estimate"].nunique() == len(everything)
    assert_same(everything.query("scenario == 'cubic' and n == 60 and replicate == 0 and method in @few.method"), few)


def test_links_and_methods_share_one_latent_fit(tmp_path, monkeypatch):
    seeds, fit = [], FactorModel.fit

    def counted(self, data, **options):
        seeds.append(options["seed"])
        return fit(self, data, **options)

    monkeypatch.setattr(FactorModel, "fit", counted)
    common = ["posterior=learned", "latent=factor", "sizes=[150]", "replicates=1"]
    run(tmp_path / "both", *common, "scenarios=[step,linear]", "methods=[optz,evaluator,evaluator_factor]")
    assert len(seeds) == 1
    run(tmp_path / "one", *common, "scenario=linear", "methods=[evaluator]")
    assert_same(
        results(tmp_path / "both").query("scenario == 'linear' and method == 'evaluator'"), results(tmp_path / "one")
    )


def test_failures_and_warnings_are_recorded_with_their_replicates(tmp_path):
    folder = tmp_path / "out"
    outcome = run(folder, "methods=[moody]", add_method(tmp_path, "moody", "Moody"), "sizes=[30]", "replicates=12")
    table, (cell,) = results(folder), pd.read_csv(folder / "summary.csv").to_dict("records")
    mood = table["seed"] % 3
    assert set(mood) == {0, 1, 2}
    assert table["failure"].eq("RuntimeError: no luck, [bold]none").equals(mood == 0)
    assert table["warnings"].eq('\'=a "doubt"').equals(mood == 1)
    assert (cell["failures"], cell["replicates"]) == ((mood == 0).sum(), 12)
    assert cell["warned"] == pytest.approx((mood == 1).mean())
    assert cell["coverage"] == pytest.approx((mood == 1).sum() / (mood > 0).sum())
    assert f"{cell['failures']} × moody: RuntimeError: no luck, [bold]none" in outcome.stderr


def test_a_run_in_which_everything_fails_exits_with_1(tmp_path):
    outcome = run(tmp_path, "scenario=multi", "sizes=[2]", "replicates=2", "methods=[optz]", code=1)
    assert "Simulate more rows" in outcome.stderr
    assert len(results(tmp_path)) == 2


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("methods=[optzz]", "no method 'optzz'"),
        ("methods=[ips_dirx]", "direct method and then"),
        ("methods=[optz,optz]", "none twice"),
        ("scenario=stepp", "Did you mean 'step'"),
        ("replicates=0", "at least 1"),
        ("replicate=3", "replicate"),
        ("sizes=[1.5]", "whole number"),
        ("gammas=[-1]", "gammas"),
        ("device=nowhere", "device=cpu"),
        ("+method.dirx.folds=2", "not run"),
        ("+method.ips.fold=2", "fold"),
    ],
)
def test_bad_settings_exit_with_2_before_any_work(tmp_path, argument, message):
    assert message in run(tmp_path, argument, code=2).stderr
    assert not list(tmp_path.iterdir())


def test_the_documented_extension_runs_in_any_folder(tmp_path):
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    for name, content in re.findall(r"```\w+\n# (mine[\w/.]+)\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    (line,) = re.findall(r"^torchbal run (--config-dir mine .*)$", page, re.MULTILINE)
    subprocess.run([*PROGRAM, *line.replace("'", "").split()], cwd=tmp_path, check=True, capture_output=True)
    summary = pd.read_csv(tmp_path / "mine_results" / "summary.csv").set_index("method")
    assert summary["failures"].eq(0).all()
    assert summary.loc["naive", "rmse"] > 2 * summary.loc["evaluator_linear", "rmse"]


def test_help_needs_no_torch():
    program = [sys.executable, "-c", f"import sys; sys.modules['torch'] = None; {PROGRAM[-1]}", "--help"]
    assert "experiment=paper" in subprocess.run(program, check=True, capture_output=True, text=True).stdout


def test_a_runs_loggers_see_the_stack_of_a_neural_class(tmp_path):
    settings = ["sizes=[200]", "replicates=2", "methods=[deep_kernel,optz]", "+method.deep_kernel.balance.steps=10"]
    run(tmp_path / "run", *settings, "logger=csv")
    (path,) = tmp_path.glob("run/logs/**/metrics.csv")
    assert path.parts[-8:-4] == ("logs", "step", "200", "deep_kernel")
    assert {"balance/train_loss", "balance/held_out_loss/0", "balance/held_out_loss/1"} < set(pd.read_csv(path))
    assert "monitors held_out_bound" in run(tmp_path / "other", *settings, "callbacks=early_stopping", code=2).stderr
