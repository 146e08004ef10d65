"""Size limits, checked before anything is allocated."""

from sktests import _overall as overall
from sktests._errors import InfeasibleTestError

MAX_MOMENTS = 2_000
MAX_INSTRUMENTS = 2_000
MAX_PERIOD_EFFECTS = 5_000
MAX_SHARED_LABELS = 20_000  # of periods or levels, which all partitions must know
# An array whose size is not tied to the input's may hold the larger of these.
MAX_CELLS = 50_000_000
MAX_CELLS_PER_ROW = 20
# Statistics are summed over blocks of whole clusters, of about this many rows.
BLOCK_ROWS = 2**17


def check_limit(what: str, count: int, limit: int, remedy: str) -> None:
    """Refuse ``count`` things of which at most ``limit`` are supported."""
    if count > limit:
        raise InfeasibleTestError(
            f"This needs {count:,} {what}; the limit is {limit:,}. {remedy}"
        )


def max_cells(n_obs: int) -> int:
    """The most numbers that a work array may hold, for data of ``n_obs`` rows."""
    return max(MAX_CELLS, MAX_CELLS_PER_ROW * n_obs)


def check_cells(what: str, shape: tuple[int, int], n_obs: int, remedy: str) -> None:
    """Refuse an array that is out of proportion to the data."""
    what = f"cells for an array of {what} ({shape[0]:,} x {shape[1]:,})"
    try:
        check_limit(what, int(shape[0]) * int(shape[1]), max_cells(n_obs), remedy)
    except InfeasibleTestError as error:
        if not overall.is_partitioned():
            raise
        # The other partitions may be going on, so no one test can be skipped for this.
        raise ValueError(f"{error} Or repartition into smaller partitions.") from None
