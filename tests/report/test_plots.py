import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from tests.report.logs import awkward, evaluate, known, simulate, with_known_confounder
from torchbal import report
from torchbal.report.canvas import Ruler
from torchbal.report.model_plots import draw_loadings, draw_overlap


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_estimates_are_drawn_at_their_values_with_their_intervals():
    estimates = evaluate(known())
    axes = report.plot_estimates(known(), estimates).axes[0]
    own, _, unadjusted = (line.get_xdata() for line in axes.lines)
    assert own == pytest.approx([each.value for each in estimates])
    assert unadjusted == pytest.approx([each.unadjusted for each in estimates])
    intervals = np.array(axes.collections[0].get_segments())[..., 0]
    assert intervals == pytest.approx(np.array([each.interval() for each in estimates]))


def test_the_love_plot_shows_the_gap_in_the_confounder():
    frame, z = simulate()
    estimate = evaluate(known())[1]
    before, after, _ = report.plot_balance(estimate).axes[0].lines
    gaps = z[frame["arm"] == "b"].mean() - z.mean(), np.mean(estimate.weights * z) - z.mean()
    assert [*before.get_xdata(), *after.get_xdata()] == pytest.approx(np.abs(gaps) / z.std(), rel=0.01, abs=1e-4)


def test_the_weights_of_unused_arms_are_left_out():
    estimate = evaluate(known())[1]
    weights = estimate.weights[known().data.frame["arm"] == "b"]
    heights, edges, floor = report.plot_weights(estimate).axes[0].patches[0].get_data()
    counts = np.histogram(weights, edges)[0] * (edges[:-1] >= 0)
    assert ((heights != floor) == (counts > 0)).all()
    assert heights.argmin() == counts.argmax()


def test_sensitivity_follows_the_evaluator():
    a, b, _ = evaluate(awkward())
    figure = report.plot_sensitivity(awkward(), b - a)
    drawn = np.concatenate([axes.lines[0].get_ydata() for axes in figure.axes])
    assert drawn == pytest.approx(awkward().sensitivity(b - a)["value"].to_numpy())


@pytest.mark.filterwarnings("ignore:Glyph")
def test_plots_need_no_global_settings_to_keep_labels_as_text():
    evaluator, before = awkward(), matplotlib.rcParams.copy()
    estimates = evaluate(evaluator)
    for figure in (report.plot_overlap(evaluator), report.plot_loadings(evaluator), report.plot_weights(estimates)):
        # Read as mathematics, these labels would raise an error here.
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        assert any(text.startswith("_$\\") for text in texts(figure))
        assert figure.canvas.manager is None
    assert dict.items(matplotlib.rcParams) == dict.items(before)


def test_many_proxies_keep_the_strongest_of_every_trait():
    loadings = pd.DataFrame({"strong": np.linspace(0.5, 0.9, 300), "weak": 0.0}).rename("p{}".format)
    loadings.loc["p7", "weak"] = -0.3
    shown = texts(draw_loadings(loadings))
    assert {"p7", "p299", "Shown: the 24 of 300 proxies that load most on some trait."} <= set(shown)


def test_many_treatments_keep_the_one_with_the_least_overlap():
    chances = pd.DataFrame(0.02, index=[f"t{i % 50}" for i in range(200)], columns=[f"t{i}" for i in range(50)])
    chances.iloc[:100, 40] = 1e-4
    assert {"t40", "Shown: the 6 of 50 treatments with the least overlap."} <= set(texts(draw_overlap(chances)))


@pytest.mark.parametrize(
    ("low", "high", "label"),
    [
        (1, 2, "y"),
        (0, 0, "y"),
        (5, 5, "y"),
        (1e-200, 3e-200, "y, in units of 1e-201"),
        (-2e300, 2e300, "y, in units of 1e300"),
        (1e9 + 0.25, 1e9 + 0.75, "y minus 1,000,000,000"),
        (-1e9 - 3, -1e9 - 1, "y plus 1,000,000,000"),
    ],
)
def test_an_axis_has_short_numbers_and_says_how_to_undo_them(low, high, label):
    ruler = Ruler.covering([low, high, np.nan])
    assert ruler.label("y") == label
    assert -1e5 < ruler.low < ruler(low) <= ruler(high) < ruler.high < 1e5
    assert ruler.high - ruler.low > 0.01
    assert ruler([low, high]) * 10.0**ruler.power + ruler.origin == pytest.approx([low, high], rel=1e-12, abs=0)


def test_tiny_outcomes_fill_the_axis():
    frame, z = simulate()
    evaluator = with_known_confounder(frame.assign(sales=frame["sales"] * 1e-100), z)
    axes = report.plot_estimates(evaluator, evaluate(evaluator)).axes[0]
    assert np.ptp(axes.lines[0].get_xdata()) > 0.1 * np.ptp(axes.get_xlim())
    assert "in units of 1e-102" in axes.get_xlabel()
