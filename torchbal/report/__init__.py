"""The HTML report, and its plots as matplotlib figures."""

from torchbal.report.estimate_plots import plot_estimates, plot_sensitivity
from torchbal.report.group_plots import plot_groups
from torchbal.report.model_plots import plot_history, plot_loadings, plot_overlap
from torchbal.report.page import write_report
from torchbal.report.robustness_plot import plot_robustness
from torchbal.report.weight_plots import plot_balance, plot_weights

__all__ = [
    "plot_balance",
    "plot_estimates",
    "plot_groups",
    "plot_history",
    "plot_loadings",
    "plot_overlap",
    "plot_robustness",
    "plot_sensitivity",
    "plot_weights",
    "write_report",
]
