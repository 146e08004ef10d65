"""Plots. Each takes plain tables and optional axes, and returns the axes."""

from sktests._plotting.curves import plot_curves
from sktests._plotting.details import plot_detail
from sktests._plotting.distributions import plot_effect, plot_intervals, plot_null
from sktests._plotting.findings import plot_findings
from sktests._plotting.suite import plot_suite

__all__ = [
    "plot_curves",
    "plot_detail",
    "plot_effect",
    "plot_findings",
    "plot_intervals",
    "plot_null",
    "plot_suite",
]
