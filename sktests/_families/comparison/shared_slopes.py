"""The restrictions under which the within and the between fit share their slopes."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg import block_diag, null_space

from sktests import _overall as overall
from sktests._errors import counted
from sktests._linalg import Array, orthonormal
from sktests._solvers.least_squares import LinearFit
from sktests._solvers.variance_components import Between

# A direction that m groups identify has a concentration of about 1 / m.
_THIN, _DOUBTFUL = 1 / 7, 1 / 25
_LEAST_GROUPS = 30  # with fewer, every direction is thin and the test's notes say so


def shared_slopes(
    within: LinearFit, between: Between, drop_thin: bool
) -> tuple[Array, tuple[str, ...]]:
    """Combinations of the two fits' parameters that vanish under the null, and notes.

    A trend varies between groups only where a row is missing. If a handful of groups
    identify a direction, their residuals cannot reveal its clustered variance and the
    test would reject nearly always; ``drop_thin`` leaves such directions free.
    """
    own, other, panel = within.regressors, between.basis, within.solver.design.panel
    roots = [np.linalg.cholesky(gram).T for gram in (own.gram, other.gram)]
    shared = np.vstack([roots[0] @ own.loadings, roots[1] @ other.loadings])
    if not shared.size:
        return shared[:0], ()
    allowed, notes = orthonormal(shared), []
    if drop_thin and panel.census.n_groups >= _LEAST_GROUPS:
        demeaned = within.solver.transformation.blocks
        spectra = [
            _concentration(lambda: demeaned(own.values), roots[0], panel.group),
            _concentration(lambda: [other.values], roots[1], np.arange(panel.n_groups)),
        ]
        values = np.concatenate([values for values, _ in spectra])
        stands_out = values > 4 * len(allowed.T) / panel.census.n_groups
        thin = block_diag(*(axes for _, axes in spectra))[
            :, stands_out & (values > _THIN)
        ]
        # A column that is thin in both fits still makes only one comparison.
        new, sizes, _ = np.linalg.svd(
            thin - allowed @ (allowed.T @ thin), full_matrices=False
        )
        widened = np.hstack([allowed, new[:, sizes > 0.3]])
        if dropped := widened.shape[1] - allowed.shape[1]:
            notes.append(
                f"Left out {counted(dropped, 'comparison')} that only a few groups "
                "identify (a trend with a few missing rows, or a rare dummy)."
            )
        if (stands_out & (values > _DOUBTFUL) & (values <= _THIN)).any():
            notes.append(
                "Some comparison rests on under 25 groups, so the test rejects too "
                "often. Use time_effects=True in place of trends, and drop rare "
                "dummies."
            )
        allowed = widened
    return null_space(allowed.T).T @ block_diag(*roots), tuple(notes)


def _concentration(
    blocks: Callable[[], Iterable[Array]], root: Array, group: Array
) -> tuple[Array, Array]:
    """For orthogonal directions, the mean leverage of the groups that identify each."""
    whiten = np.linalg.inv(root)
    by_row = np.concatenate(
        [np.square(b @ whiten) @ np.ones(len(root)) for b in blocks()]
    )
    leverage, start = np.bincount(group, by_row)[group], 0
    weighted = np.zeros(root.shape)
    for block in blocks():
        weighted += (block.T * leverage[start : start + len(block)]) @ block
        start += len(block)
    values, axes = np.linalg.eigh(whiten.T @ overall.add(weighted) @ whiten)
    return values, axes
