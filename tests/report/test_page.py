import re
from dataclasses import replace

import matplotlib
import pytest

from tests.report.logs import (
    MARKUP,
    ROLES,
    Page,
    awkward,
    evaluate,
    known,
    number,
    simulate,
    with_known_confounder,
)
from torchbal import DataError, PolicyEvaluator
from torchbal.data import ShardedLog
from torchbal.latent import FactorModel, Training
from torchbal.report import page as page_module
from torchbal.report import write_report


@pytest.fixture
def words(tmp_path, monkeypatch):
    """Writes and reads a page without its figures, which take most of the time."""
    monkeypatch.setattr(page_module, "inline_svg", lambda description, draw: "")

    def read(evaluator, estimates):
        write_report(tmp_path / "report.html", evaluator, estimates)
        return Page(tmp_path / "report.html")

    return read


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path, evaluator = tmp_path_factory.mktemp("report") / "new" / "report.html", awkward()
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        before = matplotlib.rcParams.copy()
        write_report(path, evaluator, evaluate(evaluator))
        assert dict.items(matplotlib.rcParams) == dict.items(before)
    return Page(path)


def test_the_answer_comes_first_and_every_figure_has_a_caption(whole):
    sections = (
        "answer warnings policies differences readings robustness balance weights sensitivity overlap loadings "
        "training model data assumptions methods"
    )
    assert list(whole.text) == sections.split()
    tags = [tag for tag, _ in whole.tags]
    assert tags.count("svg") == tags.count("figcaption") == 9


def test_the_page_is_small_and_refers_to_nothing_outside_itself(whole):
    assert not {tag for tag, _ in whole.tags} & {"script", "link", "img", "image", "iframe", "object"}
    ids = [attributes["id"] for _, attributes in whole.tags if "id" in attributes]
    targets = {attributes["href"] for _, attributes in whole.tags if "href" in attributes}
    assert len(ids) == len(set(ids))
    assert targets | set(re.findall(r"url\((.*?)\)", whole.source)) <= {f"#{each}" for each in ids}
    assert "http:" not in whole.source
    assert len(whole.source) < 250_000


def test_names_stay_text_in_the_page_and_its_figures(whole):
    assert not {"\x1b", "\u202e"} & set(whole.source)
    for section in ("policies", "weights", "overlap", "sensitivity"):
        assert MARKUP in whole.text[section]
        assert "_$\\bad{$ & $x^2$" in whole.text[section]
        assert "治療\\x1b[31m\\u202e" in whole.text[section]
    assert "Mean $\\y{$" in whole.text["policies"]
    assert "_$\\c{$" in whole.text["balance"]
    assert "did not converge" in whole.text["warnings"]


def test_the_tables_hold_the_estimates_and_each_later_one_minus_the_first(words):
    evaluator = known()
    a, b, c = evaluate(evaluator)
    page = words(evaluator, [a, b, c])
    rows = page.rows["policies"][1:] + page.rows["differences"][1:]
    assert [row[0] for row in rows] == list("abcbc")
    for (_, value, interval, *baselines), estimate in zip(rows, [a, b, c, b - a, c - a], strict=True):
        others = evaluator.baselines(estimate)["value"]
        expected = [estimate.value, *estimate.interval(), others["proxies as confounders"], others["unadjusted"]]
        shown = [number(cell) for cell in (value, *interval.split(" to "), *baselines)]
        assert shown == pytest.approx(expected, abs=estimate.stderr / 10)


def test_the_support_table_agrees_with_the_weights(words):
    evaluator = known()
    (estimate,) = evaluate(evaluator, {"mixed": lambda frame: frame["x0"].gt(0).map({True: "a", False: "b"})})
    weights = estimate.weights[evaluator.data.frame["arm"] != "c"]
    _, logged, effective, negative, *_ = words(evaluator, estimate).rows["weights"][1]
    assert number(logged) == len(weights)
    assert number(effective) == round(weights.sum() ** 2 / (weights**2).sum())
    assert negative == f"{(weights < 0).mean():.0%}"


@pytest.mark.parametrize(
    ("labels", "sentence"),
    [
        ("b", r"Under b0, mean sales would have been about [\d.]+\. The 95% interval is"),
        ("ab", r"Mean sales would have been about (1\.0|0\.9)\d* higher under b1 than under a0\."),
        ("ba", r"Mean sales would have been about (1\.0|0\.9)\d* lower under a1 than under b0\."),
        ("ac", r"no clear difference in mean sales between c1 and a0\..*includes zero"),
        ("aa", r"a1 and a0 give the same mean sales"),
        (
            "abc",
            r"with a0, mean sales would have been higher under b1\. For c2, .* no clear .* For b1, plain .* other way",
        ),
        ("bac", r"with b0, mean sales would have been lower under (a1 and c2|c2 and a1)\."),
        ("acc", r"no clear difference in mean sales between a0 and the other 2 policies"),
        ("abbbbbc", r"higher under 5 policies\. Higher, .*: b1, b2, b3 and 2 more\. For c6, .* by chance"),
    ],
)
def test_the_answer_states_a_direction_and_no_preference(words, labels, sentence):
    page = words(known(), evaluate(known(), {f"{label}{i}": label for i, label in enumerate(labels)}))
    assert re.search(sentence, page.text["answer"]), page.text["answer"]
    assert not re.search(r"\b(best|worst|worse|better than)\b", " ".join(page.text.values()))
    assert ("differences" in page.text) == (len(labels) > 1)


@pytest.mark.parametrize(
    ("far", "sentence"), [(0.1, "keeps its sign"), (-0.1, "change the sign of the difference for b")]
)
def test_the_page_says_whether_other_settings_reverse_a_difference(words, monkeypatch, far, sentence):
    evaluator = known()
    real = evaluator.sensitivity
    monkeypatch.setattr(evaluator, "sensitivity", lambda each: real(each).assign(value=[1, 1, 1, 1, far]))
    assert sentence in words(evaluator, evaluate(evaluator)).text["sensitivity"]


def test_every_warning_is_listed_once(words):
    a, b, _ = evaluate(known())
    doubts = [f"Doubt {i}." for i in range(9)]
    text = words(known(), [replace(a, warnings=doubts[:6]), replace(b, warnings=doubts[3:])]).text["warnings"]
    assert text.startswith("9 warnings")
    assert re.findall(r"Doubt \d\.", text) == doubts
    assert words(known(), replace(a, warnings=[])).text["warnings"].startswith("No check raised")


@pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
def test_a_constant_outcome_claims_no_difference(words):
    frame, z = simulate()
    evaluator = with_known_confounder(frame.assign(sales=0.1), z)
    page = words(evaluator, evaluate(evaluator))
    assert "sales is 0.1 in every row" in page.text["answer"]
    assert [number(row[1]) for row in page.rows["differences"][1:]] == [0, 0]
    assert "None was fitted" in page.text["model"]


def test_counts_from_the_sample_of_a_sharded_log_say_so(words, tmp_path):
    simulate(600)[0].to_parquet(tmp_path / "log.parquet")
    log = ShardedLog.open(tmp_path / "log.parquet", sample_rows=200, **ROLES)
    evaluator = PolicyEvaluator(latent=FactorModel(), training=Training(max_epochs=1)).fit(log)
    text = words(evaluator, evaluate(evaluator)).text
    assert "600 logged rows" in text["answer"]
    for section in ("robustness", "weights", "overlap", "loadings", "data"):
        assert "a sample of 200 rows" in text[section]
    assert "sample of" not in words(known(), evaluate(known())).text["data"]


def test_bad_input_is_explained_and_leaves_the_earlier_report(tmp_path):
    path, evaluator = tmp_path / "report.html", known()
    path.write_text("earlier")
    a, b, _ = evaluate(evaluator)
    for arguments, message in [
        ((evaluator, []), "one estimate or a list"),
        ((evaluator, {"a": a}), "one estimate or a list"),
        ((evaluator, [a, b - a]), "is a difference"),
        (([a], evaluator), "fitted PolicyEvaluator"),
        ((awkward(), [a]), "another fit"),
    ]:
        with pytest.raises(DataError, match=message):
            write_report(path, *arguments)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
    with pytest.raises(DataError, match="it is a folder"):
        write_report(tmp_path, evaluator, a)


def test_a_rare_kind_of_warning_is_not_buried_under_a_common_one(words):
    doubts = [f"Policy 'p{i}': only {i} rows." for i in range(20)] + ["Policy 'q': poor overlap."]
    text = words(known(), replace(evaluate(known())[0], warnings=doubts)).text["warnings"]
    assert text.index("poor overlap") < text.index("18 more warnings")
