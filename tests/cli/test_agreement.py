"""The terminal, the JSON, the CSV file and the report give the same figures for the same contrasts."""

import json
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_evaluate import evaluate
from tests.report.logs import Page, number
from torchbal import PolicyEvaluator
from torchbal.data import read_table

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")

SCORE = "--outcome y --proxies total --reliability total=0.8"
JOBS = {
    "arms": f"{SCORE} --treatment arm",
    "doses": f"{SCORE} --treatment dose --dose --policy always:-0.5 --policy always:0.5 --policy always:-0.4",
    "groups": f"{SCORE} --treatment arm --by site --correction fdr",
    "outcomes": f"{SCORE} --treatment arm --also-outcome won --placebo before --correction holm",
}


class Outputs(NamedTuple):
    terminal: str
    document: dict
    table: pd.DataFrame
    page: Page

    @property
    def outcomes(self):
        """Each outcome's part of the JSON, with the suffix of its sections in the page."""
        later = enumerate(self.document.get("outcomes", []), 2)
        return [(self.document, ""), *((outcome, f"-{position}") for position, outcome in later)]


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """The clearest difference in `y` is the first one, and in `won` the last."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("agreement") / "log.csv"
    trait, *noise = rng.normal(size=(6, 300))
    arm, dose = (np.outer(trait, [0, 0.8, -0.3]) + rng.gumbel(size=(300, 3))).argmax(1), 0.5 * trait + noise[0]
    columns = {
        "arm": np.array(list("abc"))[arm],
        "dose": dose,
        "site": rng.choice(["east", "north"], 300),
        "total": trait + 0.5 * noise[1],
        "y": np.array([0, 2, 0.2])[arm] + dose + trait + noise[2],
        "won": (1.5 * (arm == 2) + noise[3] > 0.5).astype(int),
        "before": trait + noise[4],
    }
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module", params=JOBS)
def outputs(request, log):
    out = log.with_name(request.param)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchbal.report.page.inline_svg", lambda description, draw: "")
        terminal = evaluate(log, *JOBS[request.param].split(), "--verbose", "--out", out).stdout
    document = json.loads((out / "results.json").read_text())
    return Outputs(terminal, document, read_table(out / "estimates.csv"), Page(out / "report.html"))


def label(name):
    return re.sub(r"always:(?=[-\d])", "dose=", name).replace("always:", "")


def figures(entry):
    return [entry["value"], *entry["interval"]]


def rounds(text, values):
    """Whether the text starts with these values, each rounded to the digits that it shows."""
    shown = re.findall(r"[-−]?\d+(?:\.\d+)?", text)[: len(values)]
    errors = [0.5001 * 10.0 ** -len(each.partition(".")[2]) for each in shown]
    pairs = zip(shown, values, errors, strict=False)
    return len(shown) == len(values) and all(abs(number(each) - value) <= error for each, value, error in pairs)


def printed(outputs, start, values):
    """Whether the terminal has these values right after `start`."""
    return any(rounds(rest, values) for rest in re.findall(f"{re.escape(start)}(.*)", outputs.terminal))


def tabled(rows, name, values):
    return any(row[0] == name and rounds(" ".join(row[1:]), values) for row in rows)


def test_the_estimates_agree(outputs):
    for (outcome, suffix), (_, table) in zip(
        outputs.outcomes, outputs.table.groupby("outcome", sort=False), strict=True
    ):
        first = label(outcome["policies"][0]["name"])
        for key, section in (("policies", "policies"), ("differences", "differences"), ("ratios", "differences")):
            for entry in outcome.get(key, []):
                name, (value, low, high) = label(entry["name"]), figures(entry)
                row = table.set_index("estimate").loc[name, ["value", "stderr", "low", "high", "unadjusted"]]
                assert row.tolist() == pytest.approx([value, entry["stderr"], low, high, entry["unadjusted"]])
                assert printed(outputs, entry["name"], row.tolist())
                assert tabled(outputs.page.rows[section + suffix], name.removesuffix(f" - {first}"), figures(entry))


def test_the_summaries_have_the_same_p_values(outputs):
    entries = [entry for outcome, _ in outputs.outcomes for entry in outcome["differences"]]
    for entry, (_, name, *cells) in zip(entries, outputs.page.rows["answer"][1:], strict=True):
        p_value = entry.get("p_corrected", entry["p_value"])
        expected = [*figures(entry), max(p_value, 0.001), entry["unadjusted"]]
        assert name == label(entry["name"])
        assert rounds(" ".join(cells), expected)
        assert printed(outputs, name, [*expected, entry["baselines"]["least squares"]["value"]])
        row = outputs.table[np.isclose(outputs.table["value"], entry["value"], rtol=1e-12)].iloc[0]
        assert row["p_corrected" if "p_corrected" in entry else "p_value"] == pytest.approx(p_value)


def test_the_second_readings_and_other_methods_agree(outputs):
    for outcome, suffix in outputs.outcomes:
        rows = outputs.page.rows["readings" + suffix]
        for entry in outcome["differences"]:
            name, second = entry["name"], entry["if_assigned_from_proxies"]
            assert printed(outputs, f"  {name}:", [second["value"], second["stderr"], 95, *second["interval"]])
            assert tabled(rows, label(name), figures(second))
            least_squares = list(entry["baselines"]["least squares"].values())
            assert printed(outputs, f"By other methods, {name}: least squares", least_squares)
            assert tabled(rows, f"least squares: {label(name)}", least_squares)


def test_the_reliabilities_and_the_robustness_are_those_of_the_clearest_difference(outputs):
    in_page = [section for section, rows in outputs.page.rows.items() if rows[0][0] == "Reliability"]
    in_terminal = re.findall(r"^Reliability +\w+: (.*?) *\n.*\n((?:\d.*\n)+)(.*)", outputs.terminal, re.MULTILINE)
    for outcome, suffix in outputs.outcomes:
        main = max(outcome["differences"], key=lambda entry: abs(entry["value"]) / entry["stderr"])
        name, share = label(main["name"]), main["robustness"]["value"]
        assert (
            f"{share:.1%} of the remaining variance in both treatment and outcome to move {main['name']} "
            in outputs.terminal
        )
        assert re.search(
            rf"To move {name} to zero, .* explain <?{max(share, 0.01):.0%}", outputs.page.text["robustness" + suffix]
        )
        if outcome.get("placebo"):
            assert "reliabilities" not in outcome
            continue
        section, (heading, lines, tipping_point) = in_page.pop(0), in_terminal.pop(0)
        assert (outcome["reliabilities_of"], heading) == (main["name"], name)
        assert f"Each row is {name} if every score had that reliability. {tipping_point}" in outputs.page.text[section]
        points = [point for point in outcome["reliabilities"] if point["value"] is not None]
        for point, line, row in zip(points, lines.splitlines(), outputs.page.rows[section][1:], strict=True):
            assert rounds(line, [point[key] for key in ("reliability", "value", "low", "high")])
            assert rounds(" ".join(row), list(point.values()))
    assert in_page == in_terminal == []


@pytest.mark.parametrize("outputs", ["groups"], indirect=True)
def test_the_groups_and_their_differences_agree(outputs):
    rows, document = outputs.page.rows["groups"], outputs.document
    assert [group["group"] for group in document["groups"]] == ["east", "north"]
    for group in document["groups"]:
        for entry in group["differences"]:
            name, among = label(entry["name"]), f"site={group['group']}"
            assert printed(outputs, f"{name} among {among}", [*figures(entry), max(entry["p_corrected"], 0.001)])
            assert tabled(rows, f"{among}: {name}", figures(entry))
            row = outputs.table.set_index("estimate").loc[f"{name} among {among}"]
            assert row[["value", "p_corrected"]].tolist() == pytest.approx([entry["value"], entry["p_corrected"]])
    (gaps,) = document["group_differences"]
    for name, entry in zip(["b - a", "c - a"], gaps["differences"], strict=True):
        assert printed(outputs, f"{name}: north minus east", figures(entry))
        assert tabled(rows, f"north minus east: {name}", figures(entry))


@pytest.mark.parametrize("outputs", ["doses"], indirect=True)
def test_the_curve_and_the_slope_agree(outputs):
    ((curve,), slope) = outputs.document["curves"], outputs.document["slope"]
    (rows,) = (rows for rows in outputs.page.rows.values() if rows[0][0] == "Curve")
    for point, row in zip(curve["points"], rows[1:], strict=True):
        assert rounds(" ".join(row[2:]), [point[key] for key in ("value", "stderr", "low", "high")])
        assert printed(outputs, f"{point['at']:,.10g} ", [point[key] for key in ("value", "low", "high")])
    (sentence,) = re.findall("The slope of .*", outputs.terminal)
    assert rounds(sentence, figures(slope))
    assert sentence in outputs.page.text["answer"]
    assert outputs.table.iloc[-1][["value", "low", "high"]].tolist() == pytest.approx(figures(slope))


@pytest.mark.parametrize(
    ("out", "checks"), [(False, {"baselines"}), (True, {"baselines", "robustness", "sensitivity"})]
)
def test_a_check_is_computed_once_and_only_if_an_output_shows_it(log, tmp_path, monkeypatch, out, checks):
    calls = Counter()

    def counted(check, compute):
        return lambda evaluator, estimate: calls.update([(check, estimate.name)]) or compute(evaluator, estimate)

    for check in ("baselines", "robustness", "sensitivity"):
        monkeypatch.setattr(PolicyEvaluator, check, counted(check, getattr(PolicyEvaluator, check)))
    evaluate(log, "--treatment", "arm", "--outcome", "y", "--covariates", "total", *["--out", tmp_path] * out)
    assert {check for check, _ in calls} == checks
    assert set(calls.values()) == {1}
