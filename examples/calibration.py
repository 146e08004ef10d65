"""Size and power of every test and option, on real designs and on tidy ones.

    python examples/calibration.py [--all] [--resume] [--quick] [test ...]

Each cell is 2,000 runs (1,000 for power) at the 5% level. The cells go to
docs/evidence/calibration.csv and their summary to the page beside it. The exit status
is 1 if anything is out of its band. Three of the six real panels need SKTESTS_DATA.

--all     the whole grid of samples, scales and recipes
--resume  only the cells that the file lacks
--quick   two runs of a few cells, and no file is written
test      only the tests whose names start so, such as Hausman
"""

import re
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone
from yardstick import plan, verdicts

import sktests as st
from sktests._adapters.adapt import SharedFits
from sktests._data.sample import Sample
from sktests._inference.auto import Auto

DOCS = Path(__file__).resolve().parents[1] / "docs/evidence"
N_RUNS = 2000
# method="auto" with fewer draws, for speed. That costs some power.
FOR_SIZE, FOR_POWER = Auto(99, 99), Auto(399, 399)


def simulate(job, n_runs):
    """A row for each test that can be computed in most runs."""
    n_runs, method = (n_runs, FOR_SIZE) if job.is_null else (n_runs // 2, FOR_POWER)
    rng = np.random.default_rng(zlib.crc32(f"{job.data} {job.n_groups}".encode()))
    tests = {name: clone(test) for name, test in job.tests.items()}
    found = {name: [] for name in tests}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for run in range(n_runs):
            sample, fits = Sample.from_user(*job.generator(rng)), SharedFits()
            for name, test in tests.items():
                if run < 20 or found[name]:
                    found[name] += verdicts_of(test, sample, fits, method)
    cell = {"data": job.data, "n_groups": job.n_groups, "errors": job.errors}
    return [
        {"test": name, **cell, "null": job.is_null, **rates(np.array(runs))}
        for name, runs in found.items()
        if len(runs) > n_runs / 2
    ]


def verdicts_of(test, sample, fits, method):
    try:
        test._fit_shared(sample, fits)
        results = test.test("asymptotic"), test.test(method)
    except st.InfeasibleTestError:
        return []
    return [[(result.reject(), result.reliable) for result in results]]


def rates(runs):
    """In percent. That of "auto" is among its reliable results, if most are."""
    (law, auto), (law_holds, auto_holds) = runs.T
    found = {
        "asymptotic": law.mean(),
        "asymptotic_unreliable": 1 - law_holds.mean(),
        "auto": auto[auto_holds].mean() if auto_holds.mean() >= 0.5 else auto.mean(),
        "auto_unreliable": 1 - auto_holds.mean(),
    }
    return {"n_runs": len(runs)} | {k: round(100 * v, 2) for k, v in found.items()}


def chosen_jobs(arguments, known):
    starts = tuple(a for a in arguments if not a.startswith("--")) or ("",)
    done = (
        set(known[verdicts.KEYS].itertuples(index=False))
        if "--resume" in arguments
        else ()
    )
    for job in plan.all_jobs("--all" in arguments):
        job.tests = {
            name: test
            for name, test in job.tests.items()
            if name.startswith(starts)
            and (name, job.data, job.n_groups, job.errors, job.is_null) not in done
        }
        if job.tests:
            yield job


def write_summary(cells):
    page = DOCS / "calibration.md"
    text = page.read_text(encoding="utf-8")
    for name, section in verdicts.sections(cells).items():
        markers = rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)"
        text = re.sub(markers, rf"\g<1>{section}\n\g<2>", text)
    page.write_text(text, encoding="utf-8")


def main(arguments):
    file = DOCS / "calibration.csv"
    cells = pd.read_csv(file) if file.exists() else pd.DataFrame(columns=verdicts.KEYS)
    jobs = sorted(
        chosen_jobs(arguments, cells),
        key=lambda job: (not job.data.startswith("tidy"), -len(job.tests)),
    )
    if "--quick" in arguments:
        few = [job for job in jobs if job.n_groups == 50]
        cells = pd.DataFrame([row for job in few for row in simulate(job, 2)])
        print(*verdicts.sections(cells).values(), sep="\n\n")
        return 0
    parallel = Parallel(-1, return_as="generator_unordered", batch_size=1)
    for rows in filter(None, parallel(delayed(simulate)(job, N_RUNS) for job in jobs)):
        print(pd.DataFrame(rows).to_string(header=False, index=False), flush=True)
        cells = pd.DataFrame([*cells.to_dict("records"), *rows])
        cells = cells.drop_duplicates(verdicts.KEYS, keep="last").sort_values(
            verdicts.KEYS
        )
        cells.to_csv(file, index=False)
    write_summary(cells)
    misses = verdicts.misses(cells)
    print(*misses, f"{len(misses)} out of band, in {len(cells)} cells.", sep="\n")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
