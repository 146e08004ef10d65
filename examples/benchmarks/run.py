"""Speed and memory, as ratios measured side by side in one run.

    python examples/benchmarks/run.py [--quick] [section ...]

Sections: fits, others, auto, diagnosis, peers, plm, bootstrap, scaling, memory, limits.
A peer that is not installed is skipped, and so is real data unless SKTESTS_DATA names
its folder. Each time is the best of several, taken in turns with its baseline.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import sktests as st
from sktests.datasets import load_wage_panel, make_panel

QUICK = "--quick" in sys.argv
N_GROUPS, N_SMALL = (500, 100) if QUICK else (125_000, 10_000)


def arrays(n_groups, n_features=10):
    """Sorted groups of eight rows."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((8 * n_groups, n_features))
    groups, period = np.indices((n_groups, 8)).reshape(2, -1)
    y = (
        X.sum(axis=1)
        + rng.standard_normal(n_groups)[groups]
        + rng.standard_normal(len(X))
    )
    return X, y, groups, period


def seconds(*jobs, repeat=7):
    times = np.empty((1 if QUICK else repeat, len(jobs)))
    for run, j in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[j]()
        times[run, j] = time.perf_counter() - start
    return times.min(axis=0)


def peak_bytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def tested(test, data, *method):
    return lambda: test.fit(*data).test(*method)


def least_squares(data):
    return lambda: LinearRegression().fit(*data[:2])


def real_data(name):
    if folder := os.environ.get("SKTESTS_DATA"):
        return pd.read_csv(Path(folder) / f"{name}.csv.gz")
    print(f"  {name}: skipped, because SKTESTS_DATA is not set")
    return None


def installed(name):
    if importlib.util.find_spec(name) is None:
        print(f"  {name}: skipped, because it is not installed")
        return False
    return True


def faster(label, theirs, ours):
    print(
        f"  {label:<44}{theirs / ours:7.1f} times faster ({ours:.3f} s, {theirs:.2f} s)"
    )


def fits():
    """fit plus test() on ten columns, over LinearRegression().fit and over X'X"""
    data = X, y, groups, period = arrays(N_GROUPS)
    kept = np.random.default_rng(1).permutation(len(y))[: len(y) * 9 // 10]
    labels = pd.Series(np.char.add("firm", groups[kept].astype(str)))
    messy = X[kept], y[kept], labels, period[kept]
    lopsided = X, y, np.maximum(groups, N_GROUPS // 10 - 1)
    instrumented = *data, X[:, :1] + np.random.default_rng(2).normal(size=(len(y), 2))
    two_way = st.FixedEffects(time_effects=True)
    for label, test, rows in [
        ("portmanteau", st.PortmanteauTest(), data),
        ("portmanteau: shuffled, gaps, text labels", st.PortmanteauTest(), messy),
        ("constancy", st.ParameterConstancyTest(), data),
        (
            "constancy: a tenth of rows in one group",
            st.ParameterConstancyTest(),
            lopsided,
        ),
        (
            "constancy: also fitting LinearRegression",
            st.ParameterConstancyTest(LinearRegression()),
            data,
        ),
        ("cross-sectional correlation", st.CrossSectionalCorrelationTest(), data),
        ("group effects", st.GroupEffectTest(), data),
        ("Pesaran's CD", st.PesaranCDTest(), data),
        ("bias-corrected LM", st.PesaranCDTest(kind="bias_corrected_lm"), data),
        ("functional form", st.FunctionalFormTest(), data),
        ("the same, with period effects", st.FunctionalFormTest(two_way), data),
        ("RESET", st.FunctionalFormTest(terms="fitted"), data),
        (
            "constancy allowing serial",
            st.ParameterConstancyTest(allow_serial=True),
            data,
        ),
        ("strict exogeneity", st.StrictExogeneityTest(), data),
        ("heteroskedasticity", st.HeteroskedasticityTest(), data),
        ("the same, by groups", st.HeteroskedasticityTest(by="groups"), data),
        ("Breusch-Pagan", st.HeteroskedasticityTest(robust=False), data),
        ("stability", st.StabilityTest(), data),
        (
            "endogeneity",
            st.EndogeneityTest(st.InstrumentalVariables([0])),
            instrumented,
        ),
        ("error components", st.ErrorComponentsTest(), data),
        ("Durbin-Watson", st.DurbinWatsonTest(), data),
        ("F test of effects", st.EffectsFTest(), data),
        ("Wooldridge, as in plm", st.WooldridgeTest(compat="plm"), data),
        ("default suite", st.SpecTestSuite(), data),
    ]:
        one_pass = partial(np.matmul, rows[0].T, rows[0])
        ours, fit, floor = seconds(tested(test, rows), least_squares(rows), one_pass)
        print(f"  {label:<44}{ours / fit:7.2f}{ours / floor:7.0f}  ({ours:.3f} s)")


def others():
    """Other shapes and models, over LinearRegression().fit or the logit's own"""
    X, y, groups, _ = arrays(N_GROUPS)
    rng = np.random.default_rng(1)
    is_high = y / 3 > rng.logistic(size=len(y))
    logit = tested(
        st.ParameterConstancyTest(LogisticRegression()), (X, is_high, groups)
    )
    firms, period = np.divmod(np.arange(len(y)), len(y) // 500)
    y = X.sum(axis=1) + rng.normal(size=500)[firms] + rng.normal(size=len(y))
    long, small = (X, y, firms, period), arrays(N_GROUPS // 10)
    draws = st.Bootstrap(n_resamples=199 if QUICK else 999, progress=False)
    for label, job, baseline, repeat in [
        (
            "constancy after a logit",
            logit,
            partial(LogisticRegression().fit, X, is_high),
            5,
        ),
        (
            "the suite on 500 groups",
            tested(st.SpecTestSuite(), long),
            least_squares(long),
            5,
        ),
        (
            "the suite's draws on a tenth of the rows",
            tested(st.SpecTestSuite(method=draws), small),
            least_squares(small),
            2,
        ),
    ]:
        ours, *fit = seconds(job, baseline, baseline, repeat=repeat)
        print(f"  {label:<44}{ours / min(fit):7.1f}  ({ours:.2f} s)")


def auto():
    """fit plus test("auto") over fit plus test("asymptotic"), on well-behaved data"""
    data, within = arrays(N_GROUPS), st.FixedEffects()
    for test in [
        st.PortmanteauTest(),
        st.ParameterConstancyTest(),
        st.ParameterConstancyTest(within),
        st.CovarianceStructureTest(within),
        st.CrossSectionalCorrelationTest(within),
        st.GroupEffectTest(),
        st.PesaranCDTest(),
        st.WooldridgeTest(),
        st.HausmanTest(),
        st.WaldTest(),
    ]:
        jobs = [tested(test, data, method) for method in ("auto", "asymptotic")]
        print(f"  {test!r:<60}{np.divide(*seconds(*jobs, repeat=5)):7.2f}")
    jobs = [
        partial(st.SpecTestSuite(method=method).fit, *data)
        for method in ("auto", "asymptotic")
    ]
    print(f"  {'the suite':<60}{np.divide(*seconds(*jobs, repeat=5)):7.2f}")


def diagnosis():
    """diagnose of a formula, over LinearRegression().fit; and over the suite's draws"""
    data = X, y, groups, period = arrays(N_GROUPS)
    frame = pd.DataFrame(X).add_prefix("x")
    formula = f"y ~ {' + '.join(frame)} | group"
    frame = frame.assign(y=y, group=groups, time=period)
    noise = np.random.default_rng(3).normal(size=len(y))
    faulty = frame.assign(y=y + noise + np.roll(noise, 1) + period / 10)
    call = partial(st.diagnose, formula, time="time")
    for label, job in [
        ("no fault", lambda: call(frame)),
        ("period effects and serial correlation", lambda: call(faulty)),
        ("the same, and its report", lambda: repr(call(faulty))),
    ]:
        ours, fit = seconds(job, least_squares(data), repeat=5)
        print(f"  {label:<44}{ours / fit:7.1f}  ({ours:.2f} s)")
    men, formula = load_wage_panel(), "lwage ~ expersq + married + union | nr"
    suite = st.SpecTestSuite(method=st.Bootstrap(n_resamples=999, progress=False))
    ours, draws = seconds(
        lambda: repr(st.diagnose(formula, men.frame, time="year")),
        partial(suite.fit, men.data, men.target, men.groups, men.time),
    )
    print(
        f"  {'the wage panel, with its report':<44}{ours / draws:7.2f}  ({ours:.2f} s)"
    )


def peers():
    """Against Python's panel libraries"""
    X, y, groups, period = arrays(N_GROUPS)
    X = pd.DataFrame(X).add_prefix("x")
    frame = X.assign(y=y, group=groups, time=period)

    def ours():
        st.FixedEffects().fit(X, y, groups).summary()

    if installed("pyfixest"):
        from pyfixest import feols

        formula = f"y ~ {' + '.join(X.columns)} | group"
        theirs = partial(feols, formula, frame, vcov={"CRV1": "group"})
        faster("FixedEffects, pyfixest", *seconds(theirs, ours, repeat=5))
        levels = np.random.default_rng(2).integers(N_GROUPS // 25, size=len(y))
        more = frame.assign(level=levels)
        theirs = partial(
            feols, f"{formula} + time + level", more, vcov={"CRV1": "group"}
        )
        absorbing = st.FixedEffects(absorb=["time", "level"])
        three = seconds(
            theirs, lambda: absorbing.fit(more, "y", "group").summary(), repeat=5
        )
        faster("the same with three effects, pyfixest", *three)
    if installed("linearmodels"):
        from linearmodels import PanelOLS

        def within(rows, **options):
            model = PanelOLS(rows["y"], rows[X.columns], entity_effects=True)
            return model.fit(**options)

        indexed = frame.set_index(["group", "time"])
        theirs = partial(within, indexed, cov_type="clustered", cluster_entity=True)
        faster("FixedEffects, linearmodels", *seconds(theirs, ours, repeat=5))
        few = indexed.iloc[: 8 * N_SMALL]
        cd = tested(st.PesaranCDTest(), (few[X.columns], few["y"], "group", "time"))
        theirs = seconds(lambda: within(few).pesaran_cd, repeat=1)[0]
        faster(f"CD on {N_SMALL:,} groups, linearmodels", theirs, seconds(cd)[0])


def plm():
    """Against R's plm, on groups of eight with two columns"""
    check = ["Rscript", "-e", "library(plm)"]
    if (
        not shutil.which("Rscript")
        or subprocess.run(check, capture_output=True).returncode
    ):
        print("  skipped, because R or plm is not installed")
        return
    panel = make_panel(N_SMALL, 8, lag_coef=0.3, random_state=0)
    data = panel.data, panel.target, panel.groups, panel.time
    tests = {
        "hansen": st.OveridentificationTest(),
        "arellano_bond": st.ArellanoBondTest(st.DynamicGMM()),
        "wooldridge": st.WooldridgeTest(),
        "hausman": st.HausmanTest(robust=False),
        "mundlak": st.HausmanTest(),
        "chow": st.ChowTest(st.FixedEffects()),
        "honda_time": st.CrossSectionalCorrelationTest(regime="large_t"),
        "honda_group": st.GroupEffectTest(regime="large_n"),
        "cd": st.PesaranCDTest(),
    }
    jobs = {name: tested(test, data) for name, test in tests.items()}
    jobs["gmm"] = partial(st.DynamicGMM().fit, *data)
    jobs["system_gmm"] = partial(st.DynamicGMM(system=True).fit, *data)
    with tempfile.TemporaryDirectory() as folder:
        panel.frame.to_csv(path := Path(folder) / "panel.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("plm.R"), path]
        output = subprocess.run(command, capture_output=True, text=True, check=True)
    for name, theirs in map(str.split, output.stdout.splitlines()):
        faster(name, float(theirs), seconds(jobs[name])[0])
    print(output.stderr, end="")


def bootstrap():
    """999 draws on the birthweight data, one worker, in LinearRegression fits"""
    if (frame := real_data("birthweight")) is None:
        return
    data = frame.loc[:, "smoke":"pretri3"], frame.dbirwt, frame.momid3, frame.idx
    for test in st.PortmanteauTest().fit(*data), st.ParameterConstancyTest().fit(*data):
        for over in "rows", "groups":
            draws = partial(
                test.test, st.Bootstrap(over, 9 if QUICK else 999, progress=False)
            )
            ours, *fit = seconds(draws, *[least_squares(data)] * 5, repeat=4)
            label = f"{type(test).__name__}, over={over!r}"
            print(f"  {label:<44}{ours / min(fit):7.0f}  ({ours:.2f} s)")


def scaling():
    """Ten times the rows: the ratio of times, and peak memory over the size of X"""
    small, large = arrays(N_GROUPS), arrays(10 * N_GROUPS)
    for test in (
        st.PortmanteauTest(),
        st.ParameterConstancyTest(),
        st.CrossSectionalCorrelationTest(),
        st.PesaranCDTest(),
        st.SpecTestSuite(),
    ):
        jobs = (lambda d=d, t=test: type(t)().fit(*d).test() for d in (large, small))
        slow, fast = seconds(*jobs, repeat=4)
        memory = peak_bytes(tested(test, large)) / large[0].nbytes
        print(f"  {type(test).__name__:<44}{slow / fast:7.1f}{memory:7.1f}")
    peaks = [
        peak_bytes(partial(st.DynamicGMM().fit, *arrays(n * N_SMALL, 2)))
        for n in (10, 1)
    ]
    print(
        f"  DynamicGMM: ten times the groups take {peaks[0] / peaks[1]:.1f} times the "
        "memory"
    )
    if (frame := real_data("nlswork")) is not None:
        frame = frame.dropna(subset=["age", "tenure"])
        data = (
            frame[["age", "ttl_exp", "tenure"]],
            frame.ln_wage,
            frame.idcode,
            frame.year,
        )
        job = tested(st.PesaranCDTest(), data)
        print(
            f"  CD on nlswork: {seconds(job)[0]:.2f} s, {peak_bytes(job) / 1e6:.0f} MB"
        )


def memory():
    """Peak memory over the size of X, on a tenth of the rows and on all"""
    small = arrays(N_GROUPS // 10)
    for test in (
        st.FunctionalFormTest(),
        st.ParameterConstancyTest(allow_serial=True),
        st.StrictExogeneityTest(),
        st.HeteroskedasticityTest(),
        st.StabilityTest(),
        st.ErrorComponentsTest(),
        st.DurbinWatsonTest(),
        st.EffectsFTest(),
    ):
        peaks = [
            peak_bytes(tested(test, d)) / d[0].nbytes for d in (small, arrays(N_GROUPS))
        ]
        print(f"  {test!r:<44} {np.round(peaks, 1)}")


def limits():
    """Seconds and megabytes until input past a limit is refused"""
    X, y, groups, _ = arrays(N_GROUPS if not QUICK else 5_000)
    stamps = np.random.default_rng(0).permutation(len(y))
    long = groups // 50
    for label, test, labels in [
        ("distinct timestamps", st.PortmanteauTest(), (groups, stamps)),
        ("400 periods", st.PortmanteauTest(), (long,)),
        (
            "period effects",
            st.PortmanteauTest(st.FixedEffects(time_effects=True)),
            (groups, stamps),
        ),
        ("instruments", st.OveridentificationTest(), (long,)),
        ("covariances", st.CovarianceStructureTest(st.FixedEffects()), (long,)),
        ("pairs", st.PesaranCDTest(), (groups, stamps)),
    ]:

        def refused(test=test, labels=labels):
            try:
                test.fit(X, y, *labels).test()
            except st.InfeasibleTestError:
                return
            raise AssertionError("expected a refusal")

        elapsed, peak = seconds(refused, repeat=3)[0], peak_bytes(refused)
        print(f"  {label:<44}{elapsed:7.2f}{peak / 1e6:7.0f}")


if __name__ == "__main__":
    chosen = [arg for arg in sys.argv[1:] if arg != "--quick"]
    for section in (
        fits,
        others,
        auto,
        diagnosis,
        peers,
        plm,
        bootstrap,
        scaling,
        memory,
        limits,
    ):
        if section.__name__ in chosen or not chosen:
            print(section.__doc__, flush=True)
            section()
