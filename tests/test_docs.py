"""Every snippet and example runs, links resolve, and the tutorials tell the truth."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import sklearn
from matplotlib import pyplot

import sktests
from sktests import datasets, power

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
TUTORIALS = ROOT / "docs/tutorials"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run_cells(cells, name):
    namespace = {"__name__": "__main__"}
    with sklearn.config_context():
        for cell in cells:
            exec(compile(cell, name, "exec"), namespace)
    pyplot.close("all")
    return namespace


def run_page(page):
    text = page.read_text(encoding="utf-8")
    cells = re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL)
    for module in "dask", "distributed":
        if module in "".join(cells):
            pytest.importorskip(module)
    return run_cells([cell for cell in cells if "IPython" not in cell], page.name)


def short_name(page):
    return f"{page.parent.name}/{page.name}"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.parent != TUTORIALS], ids=short_name
)
def test_snippets_run(page):
    run_page(page)


@pytest.mark.parametrize("page", PAGES, ids=short_name)
def test_links_resolve(page):
    prose = re.sub(r"(?s)```.*?```|`.*?`", "", page.read_text(encoding="utf-8"))
    for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"(?m)(\w+)$", (ROOT / "docs/reference/api.md").read_text())
    assert {*sktests.__all__, *datasets.__all__, *power.__all__} <= set(listed)


@pytest.mark.slow
def test_the_boosting_tutorial():
    page = run_page(TUTORIALS / "boosting.md")
    found, honest = page["found"], page["scores"]["each man in one fold"]
    assert found.faults == ["group_effects", "leakage"]
    shares = [found.findings[name].result.effect.estimate for name in found.faults]
    assert shares == pytest.approx([0.4, 0.23 / 3], abs=0.03)
    assert (honest.idxmax(), honest.idxmin()) == (4, 31)
    assert [honest[4], honest[31]] == pytest.approx([0.22, 0.16], abs=0.01)
    assert page["leaky"].best_params_["boost__max_leaf_nodes"] > 4


def test_the_fixed_effects_tutorial():
    page = run_page(TUTORIALS / "fixed-effects.md")
    first, final, by_hand = (
        page[name].coefficients.loc["union", ["coef", "low", "high"]].to_numpy()
        for name in ("first", "final", "by_hand")
    )
    assert round(100 * np.expm1(first[0])) == 19
    assert np.round(100 * np.expm1(final)).tolist() == [8, 4, 13]
    assert by_hand == pytest.approx(final)
    feedback = page["final"].findings["feedback"]
    assert feedback.result.pvalue < 0.05 < feedback.pvalue
    assert feedback.result.effect.high < 0.01 and not page["final"].faults


@pytest.mark.slow
def test_the_counts_tutorial():
    page = run_page(TUTORIALS / "counts.md")
    ratios = np.exp(page["slopes"].loc[["coef", "low", "high"]]).round(2)
    assert page["twice"].faults == ["functional_form"]
    assert "correlated_effects" not in page["mended"].faults + page["mended"].possible
    assert ratios["as written"].tolist() == [0.70, 0.66, 0.75]
    assert ratios.loc["coef"].between(0.70, 0.71).all()
    assert page["draws"].distribution.mean() == pytest.approx(-0.13, abs=0.01)


@pytest.mark.slow
def test_the_notebook():
    cells = json.loads((ROOT / "examples/bootstrap_inference.ipynb").read_text())[
        "cells"
    ]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    namespace = run_cells(code, "notebook")
    low, high = namespace["gap"].confidence_interval().iloc[0]
    assert namespace["result"].reject() and low < 0 < high  # as its text says


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("quickstart.py", r"1\. Period effects(.|\n)*no fault left"),
        ("diagnosis.py --quick", r"correlated_effects(.|\n)*wages(.|\n)*boosting"),
        ("guarded_pipeline.py", r"CorrelationTest rejects(.|\n)*0 of 1"),
        ("model_selection.py", r"Decision: .*degree': 2"),
        (
            "grouped_cross_validation.py",
            r"Rejected(.|\n)*Decision: validate with GroupKFold",
        ),
        ("own_moments.py", "Rejected"),
        ("calibration.py --quick", r"\| Hausman \| [^|]+ \| \d+"),
        ("dask_draws.py --quick", r"auto_in_memory(.|\n)*HausmanTest"),
        ("learners.py --quick", "elastic net"),
        ("weights_and_clusters.py --quick", "covariance structure"),
        ("effects.py --quick", "intraclass correlation"),
        ("leakage.py --quick size gap tolerance others", "fresh groups"),
        ("wald.py --quick", "shared shocks"),
        ("size.py --quick", "any rejection"),
        ("replication/arellano.py --quick", "gls covers"),
        ("replication/jochmans.py --quick", r"non-centrality 0.6667(.|\n)*January"),
        ("replication/sakata.py --quick", "Ours less printed"),
        ("replication/sin.py --quick", r"largest gap 0.0[0-2](.|\n)*864 cells"),
        (
            "benchmarks/run.py --quick fits auto diagnosis bootstrap scaling",
            "default suite",
        ),
    ],
)
def test_examples(command, expected):
    run = subprocess.run(
        [sys.executable, *command.split()],
        cwd=ROOT / "examples",
        env={**os.environ, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert re.search(expected, run.stdout), run.stdout
