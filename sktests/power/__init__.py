"""Power analysis: analytic for the portmanteau test, simulated for any test."""

from sktests.power._analytic import (
    portmanteau_noncentrality,
    portmanteau_power,
    required_groups,
)
from sktests.power._simulated import plot_power_curve, power_curve, simulate_rejections

__all__ = [
    "plot_power_curve",
    "portmanteau_noncentrality",
    "portmanteau_power",
    "power_curve",
    "required_groups",
    "simulate_rejections",
]
