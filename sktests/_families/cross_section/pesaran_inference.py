"""Which law or draw holds for CD and the LM tests."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests._families.assumptions import Variances, about_period_means, has_long_groups
from sktests._families.cross_section import cd_draws, lm_draws
from sktests._families.cross_section.correlations import CorrelationSums
from sktests._families.cross_section.dependence import Dependence
from sktests._families.cross_section.draws import careful_scheme, independence_schemes
from sktests._families.cross_section.pesaran_statistic import PairStatistic
from sktests._families.matched_laws import with_matched_law
from sktests._inference.doubts import Doubt, doubt
from sktests._inference.outcome import Outcome
from sktests._linalg import ratio
from sktests._model.protocol import Model

_DOMINATED = (
    "A few large groups decide the slopes, whose error alone correlates the other "
    "groups' residuals. The draws allow for that, at a cost in power. Logs may help."
)
_LONG = 20
_MANY = 1_000
_SLOW = 2_000_000  # rows' worth of work in one draw


@dataclass(frozen=True, eq=False)
class PairInference:
    model: Model
    statistic: PairStatistic
    sums: CorrelationSums
    n_common: int  # the columns that are the same for all groups

    def outcome(self) -> Outcome:
        model, panel, statistic = self.model, self.model.panel, self.statistic
        is_signed = statistic.signs is not None
        value = float(
            statistic(model.errors()) if is_signed else statistic.of(self.sums)
        )
        # A short series has too few blocks for their signs to move a square.
        block_length = 1 if statistic.is_lm and panel.n_periods < _LONG else None
        schemes, by_row = independence_schemes(
            model, statistic, self._dependence, block_length=block_length
        )
        work, doubts, flaw = statistic.correlations.work, self._error_doubts(), ""
        schemes = {over: replace(s, work=work) for over, s in schemes.items()}
        over = "both" if statistic.is_lm else careful_scheme(model, schemes)
        if statistic.is_lm:  # a sign for each group leaves the squares as they are
            del schemes["groups"]
            schemes[over] = lm_draws.scheme(
                model, statistic, value, schemes[over], by_row
            )
            flaw = lm_draws.flaw(model, self._dependence, self.sums, bool(doubts))
        elif self._is_prone_to_skewness or (
            work > _SLOW and not panel.census.is_balanced
        ):
            schemes[over] = cd_draws.scheme(
                model, schemes[over], value, statistic.signs
            )
        elif self._variances.by_group > 2 and model.design.width:
            schemes[over] = replace(
                schemes[over], note=schemes[over].note or _DOMINATED
            )
        has_law = self._is_wide and panel.census.is_balanced and panel.clusters is None
        if statistic.is_lm and has_long_groups(panel):
            has_law &= panel.census.n_groups >= _MANY  # fewer can hide uneven periods
        outcome = Outcome(
            statistic=value,
            law=statistic.law(self.sums),
            n_groups=panel.census.n_groups,
            n_obs=panel.census.n_obs,
            schemes=schemes,
            doubts=doubts + self._limit_doubts(),
            careful=statistic.short_law(self.sums) if has_law and not doubts else over,
            flaw=flaw,
        )
        cause = "" if panel.clusters is None else "clusters"
        return with_matched_law(outcome, model, by_row, cause)

    @cached_property
    def _dependence(self) -> Dependence:
        return Dependence.within_groups(self.model, means_matter=False)

    @cached_property
    def _variances(self) -> Variances:
        panel = self.model.panel
        return Variances.of(
            about_period_means(self.model.deviations(), panel), panel, True
        )

    @property
    def _is_wide(self) -> bool:
        return self.model.panel.census.n_groups >= 10 * self.model.panel.n_periods

    @property
    def _is_prone_to_skewness(self) -> bool:
        panel = self.model.panel
        is_wide = panel.census.n_groups > cd_draws.n_rescaled(panel)
        return self.statistic.kind == "cd" and is_wide

    def _error_doubts(self) -> tuple[Doubt, ...]:
        """Each group is standardised, but no period is."""
        panel, kind, variances = self.model.panel, self.statistic.kind, self._variances
        # With many groups, even a few rows each would show serial correlation.
        is_clean = self._is_wide and not self._dependence.serial
        doubts = () if is_clean else self._dependence.doubts()
        # Uneven periods make every pair's square larger, as a common factor does too.
        shift = self._period_shift() if self.statistic.is_lm else 0.0
        most = 2.5 if self.statistic.is_lm else 5
        is_gross = variances.by_period > 1.7 or variances.by_group > most
        is_gross |= shift > max(0.5, float(self.sums.scaled - self.sums.bias) / 3)
        doubts += doubt(
            "the errors' variance is uneven",
            slight=max(variances.by_period, variances.by_group) > 1.05 or shift > 0.1,
            fails=is_gross and panel.clusters is None,
        )
        is_skewed = self._is_prone_to_skewness and cd_draws.is_skewed(
            self.model.deviations(), panel
        )
        doubts += doubt("the errors are skewed", slight=is_skewed)
        return doubts + doubt(
            f"{self.n_common} columns are the same for all groups, act like period "
            "effects, and pull the statistic below zero",
            slight=self.n_common,
            fails=kind == "cd" and self.n_common > np.sqrt(panel.n_periods / 2),
        )

    def _period_shift(self) -> float:
        panel, variances = self.model.panel, self._variances
        scales = ratio(panel.sizes - 1, panel.total(variances.squares))
        even = replace(variances, squares=variances.squares * panel.expand(scales))
        return (even.by_period - 1) * panel.census.n_groups / 2

    def _limit_doubts(self) -> tuple[Doubt, ...]:
        panel, sums, is_lm = self.model.panel, self.sums, self.statistic.is_lm
        overlap = float(sums.count @ sums.overlap / sums.n_pairs)
        bias = float(sums.bias) * (self.statistic.kind in ("lm", "scaled_lm"))
        return doubt(
            f"this test is built for large T, but pairs share about {overlap:.0f} "
            f"periods and there are {panel.census.n_groups:,} groups",
            slight=bias > 0.05 or overlap < 2 * _LONG or (is_lm and sums.n_pairs < 100),
            rough=bias > 0.2 or overlap < (_LONG if is_lm else 10),
            fails=bias > 0.4 and panel.clusters is None,
        )
