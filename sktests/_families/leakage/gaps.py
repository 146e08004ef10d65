"""From out-of-fold predictions to the gap between two scores, and its interval."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from sktests._data.tables import targets
from sktests._errors import InfeasibleTestError
from sktests._families.leakage.folds import Splits
from sktests._families.leakage.history import corrected, earlier_errors
from sktests._families.leakage.replay import Judge, Outputs
from sktests._inference.effect import Measurement, OnDemand, Studentised
from sktests._inference.outcome import Outcome
from sktests._linalg import Array, ratio

_NEGLIGIBLE = 0.01  # of what the honest score lacks of a perfect one
_ANY = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Gaps:
    """The outputs of each split; the honest ones come first."""

    judge: Judge
    splits: Splits
    outputs: list[Outputs]
    n_honest: int

    @property
    def _has_every_class(self) -> bool:
        held_out = np.unique(self.judge.sample.y[self.splits.rows])
        return len(held_out) == len(self.judge.fitted.classes_)

    @cached_property
    def _parts(self) -> list[Array]:
        """A class that lies in one block stays, since metrics need every class."""
        rows, blocks = self.splits.rows, self.splits.blocks
        stays = np.zeros(len(rows), dtype=bool)
        if is_classifier(self.judge.fitted):
            by_class = pd.Series(blocks).groupby(self.judge.sample.y[rows])
            stays = by_class.transform("nunique").to_numpy() == 1
        return [rows, *(rows[stays | (blocks != block)] for block in np.unique(blocks))]

    def of(self, outputs: Outputs) -> Array:
        """The score on all held-out rows, and then without each block in turn."""
        try:
            scores = np.array([self.judge.score(outputs, part) for part in self._parts])
        except ValueError as error:
            if not is_classifier(self.judge.fitted) or self._has_every_class:
                raise
            raise InfeasibleTestError(
                "Some class is in none of the rows that are held out, and the metric "
                "needs them all. Merge rare classes, or choose another metric."
            ) from error
        if not np.isfinite(scores).all():
            raise InfeasibleTestError(
                f"The metric ({self.judge.metric}) is not finite on these rows, or on "
                "nine tenths of them. Choose another, or merge rare classes."
            )
        return scores

    def outcome(self, *splitters: str) -> Outcome:
        judge, sample, rows = self.judge, self.judge.sample, self.splits.rows
        honest, shuffled = np.split(
            np.array([self.of(o) for o in self.outputs]), [self.n_honest]
        )
        # Both sides owe some of their score to the split, and alike under the null.
        noise = sum(((s[:, 0] - s[:, 0].mean()) ** 2).sum() for s in (honest, shuffled))
        df = len(self.outputs) - 2
        noise *= (1 / len(honest) + 1 / len(shuffled)) / df
        gaps = shuffled.mean(axis=0) - honest.mean(axis=0)
        means = [float(side[:, 0].mean()) for side in (shuffled, honest)]
        truth = targets(sample.y, getattr(judge.fitted, "classes_", None))
        margin = _NEGLIGIBLE * abs(
            judge.best_score(truth, self.outputs[0], rows) - means[1]
        )
        gap = Measurement(
            f"gap in {judge.metric} between shuffled and honest folds",
            float(gaps[0]),
            _sampling(gaps, noise, df, floor=1e-9 * (margin or 1.0)),
            _ANY,
            consequence=f"Shuffled folds score {means[0]:.4g}, and {splitters[1]} "
            f"scores {means[1]:.4g}.",
        )
        is_leak = gap.law(margin).pvalue(gap.estimate) <= 0.05
        notes = [
            f"Use {splitters[1]} to estimate the score on "
            f"{'new groups' if self.n_honest > 1 else 'later rows'}."
            + f" A gap of up to {margin:.2g} counts as negligible."
            * (not is_leak)
        ]
        table = {"score": means, "splitter": splitters}
        details = {"scores": pd.DataFrame(table, ["shuffled", "honest"])}
        if (gain := self._history(truth, honest[0])) is not None:
            effect = gain.effect()
            row = {key: [getattr(effect, key)] for key in ("estimate", "low", "high")}
            details["history"] = pd.DataFrame(row, ["gain"])
            verdict = (
                "would"
                if effect.low > margin
                else "may"
                if effect.high > margin
                else "would not"
            )
            notes.append(
                f"For a known group, its own earlier errors would add "
                f"{effect._figures} to {judge.metric}, so group features {verdict} "
                "help."
            )
        return Outcome(
            statistic=gap.estimate,
            law=gap.law(margin),
            n_groups=sample.panel.n_groups,
            n_obs=len(rows),
            n_clusters=sample.panel.n_clusters,
            schemes={},
            details=details,
            notes=tuple(notes),
            measure=OnDemand(partial(replace, gap)),
        )

    def _history(self, truth: Array, before: Array) -> Measurement | None:
        judge, first, panel = self.judge, self.outputs[0], self.judge.sample.panel
        method = "predict_proba" if is_classifier(judge.fitted) else "predict"
        if method not in first or not 1 < panel.n_groups < panel.n_obs:
            return None
        expected = first[method].reshape(len(truth), -1)
        rows = self.splits.rows
        shifts = earlier_errors(expected, truth, rows, panel)
        # Any shift helps a model whose probabilities are too sure, so try others' too.
        others = shifts.copy()
        others[rows] = shifts[np.roll(rows, len(rows) // 2)]
        after, placebo = (
            self.of(judge.outputs_of(corrected(expected, each, rows), first))
            for each in (shifts, others)
        )
        gains = after - max(before, placebo, key=lambda scores: scores[0])
        return Measurement(
            "gain", float(gains[0]), _sampling(gains, 0.0, 1, 1e-12), _ANY
        )


def _sampling(values: Array, noise: float, noise_df: int, floor: float) -> Studentised:
    """From the jackknife over blocks, and further noise; the degrees are Welch's."""
    count = len(values) - 1
    variance = float((count - 1) * values[1:].var())
    df = ratio(
        (variance + noise) ** 2, variance**2 / (count - 1) + noise**2 / noise_df, 1.0
    )
    return Studentised(max(float(np.sqrt(variance + noise)), floor), float(df))
