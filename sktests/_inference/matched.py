"""A law for a statistic whose own does not hold, matched to draws under the null."""

import numpy as np
from scipy import stats

from sktests._errors import InfeasibleTestError
from sktests._inference.bootstrap import Bootstrap, run
from sktests._inference.draws import Draw
from sktests._inference.laws import Law, ScipyLaw
from sktests._linalg import Array

_MOST_DRAWS, _FEWEST_DRAWS = 399, 99
_ROWS_DRAWN = 20_000_000


def fixed_draws(draw: Draw, n_obs: int, seed: int) -> Array:
    """As many draws as data of this size can afford, the same on every run."""
    count = int(np.clip(_ROWS_DRAWN // n_obs, _FEWEST_DRAWS, _MOST_DRAWS))
    return run(draw, Bootstrap(n_resamples=count, random_state=seed, progress=False))[0]


def matched_law(law: Law, draws: Array) -> Law:
    """A shifted gamma law with the draws' mean, variance and skewness.

    That family holds the normal and the chi-square, and unlike the draws themselves it
    has a tail.
    """
    if len(draws) < 2:  # a partition's, before the others are known
        return law
    mean, spread = float(draws.mean()), float(draws.std(ddof=1))
    if not spread > 1e-9 * abs(mean):
        raise InfeasibleTestError(
            "The statistic cannot vary under the null: there are too few clusters, or "
            "the absorbed effects leave too little. Use finer clusters or fewer "
            "effects."
        )
    # A gamma law ends on the left, which only a test of the upper tail can ignore.
    skewness = max(float(stats.skew(draws)), 0.0) if law.alternative == "greater" else 0
    distribution = ScipyLaw("pearson3", (skewness, mean, spread))
    description = f"a law matched to {len(draws)} draws under the null"
    return Law(distribution, description, law.alternative, law.df)
