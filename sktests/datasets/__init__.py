"""Three public panels, and generators of simulated ones."""

from sktests.datasets._generate import make_panel
from sktests.datasets._load import load_grunfeld, load_rand_hie, load_wage_panel

__all__ = ["load_grunfeld", "load_rand_hie", "load_wage_panel", "make_panel"]
