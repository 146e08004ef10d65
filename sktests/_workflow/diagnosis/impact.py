"""By how much a fault moves the coefficients or their standard errors."""

import numpy as np

from sktests import _overall as overall
from sktests._effect_sizes.correlations import classical_errors, ratio_span
from sktests._errors import InfeasibleTestError, listing
from sktests._families.coefficients.wald import coefficients_of
from sktests._model.capabilities import RowScores
from sktests._workflow.diagnosis.changes import Change
from sktests._workflow.diagnosis.study import Study


def on_coefficients(study: Study, change: Change | None) -> str:
    """The slope that the remedy moves most."""
    if change is None or (before := study.table[0]) is None:
        return ""
    try:
        after = change.made(study, centred=True).table[0]
    except InfeasibleTestError:
        return ""
    before = before.drop(index=["intercept", *study.added], errors="ignore")
    if after is None:
        return ""
    lost = before.index.difference(after.index)
    text = f" The remedy absorbs {listing(lost, 3)}." * bool(len(lost))
    moves = ((after["coef"] - before["coef"]).abs() / before["std_error"]).dropna()
    if moves.empty:
        return text.strip()
    name = moves.idxmax()
    subject = (
        "Once centred, the new terms move" if change.centres else "The remedy moves"
    )
    return (
        f"{subject} the slope of {name!r} most, from {before['coef'][name]:.3g} to "
        f"{after['coef'][name]:.3g}: {moves[name]:.1f} standard errors.{text}"
    )


def on_errors(study: Study, change: Change | None) -> str:
    """The standard errors that allow for the fault, over those that do not."""
    if (before := study.table[0]) is None:
        return ""
    if change is not None and change.covariance:
        after = Change(covariance=change.covariance).made(study).table[0]
        span = ratio_span(
            (after["std_error"] / before["std_error"]).dropna().to_numpy()
        )
        return f"The {change.covariance} errors are {span} times the clustered ones."
    table, found = coefficients_of(study.model), study.model.get(RowScores)
    if text := classical_errors(study.model.having(table)):
        return text
    if found is None or table.clustered is None or not found.scores.estimated:
        return ""
    bread, rows = found.scores.bread, table.transform[table.kept]
    by_row = np.diag(rows @ bread @ overall.add(found.scores.outer()) @ bread @ rows.T)
    span = ratio_span(np.sqrt(np.diag(rows @ table.clustered @ rows.T) / by_row))
    return f"The clustered standard errors are {span} times those of independent rows."
