"""The HTML report, its plots as matplotlib figures, and the tables and the paragraph that a paper needs."""

from torchbal.report.curve_plots import plot_curves
from torchbal.report.estimate_plots import plot_estimates, plot_sensitivity
from torchbal.report.group_plots import plot_groups
from torchbal.report.methods import methods_paragraph
from torchbal.report.model_plots import plot_history, plot_loadings, plot_overlap, plot_proxy_curves
from torchbal.report.page import write_report
from torchbal.report.paper import balance_table, format_table, results_table
from torchbal.report.robustness_plot import plot_robustness
from torchbal.report.weight_plots import plot_balance, plot_weights

__all__ = [
    "balance_table",
    "format_table",
    "methods_paragraph",
    "plot_balance",
    "plot_curves",
    "plot_estimates",
    "plot_groups",
    "plot_history",
    "plot_loadings",
    "plot_overlap",
    "plot_proxy_curves",
    "plot_robustness",
    "plot_sensitivity",
    "plot_weights",
    "results_table",
    "write_report",
]
