"""Every snippet and example runs, and the docs' links and reference are current."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
import sklearn
from matplotlib import pyplot

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_cells(cells, name):
    namespace = {"__name__": "__main__"}
    with sklearn.config_context():
        for cell in cells:
            exec(compile(cell, name, "exec"), namespace)
    pyplot.close("all")
    return namespace


@each_page
def test_snippets_run_and_links_resolve(page):
    text = page.read_text(encoding="utf-8")
    cells = re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL)
    if "distributed" in "".join(cells):
        pytest.importorskip("distributed")
    run_cells(cells, page.name)
    for target in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"`.*?`", "", text)):
        assert (page.parent / target).exists(), target


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs/build.py"))["api_reference"]()
    assert built == (ROOT / "docs/api.md").read_text(encoding="utf-8"), (
        "run docs/build.py"
    )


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
        ("calibration.py --quick", r"\| Hausman \| \d+"),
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
