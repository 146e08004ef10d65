"""Write docs/api.md from the docstrings, and draw the README's picture.

python docs/build.py
"""

import inspect
import re
from pathlib import Path

import sktests
from sktests import datasets, power
from sktests._estimators.base import SampleEstimator
from sktests._estimators.coefficients import CoefficientEstimator
from sktests._estimators.dynamic.base import DynamicEstimator
from sktests._families.base import SpecTest
from sktests._families.pass_through import PassThrough
from sktests._inference.effect import Effect
from sktests._workflow.diagnosis.diagnosis import Diagnosis
from sktests._workflow.diagnosis.findings import Finding
from sktests._workflow.intervals import EstimatorBootstrap
from sktests._workflow.structure_search import StructureSearch
from sktests._workflow.suite_report import SuiteReport

DOCS = Path(__file__).parent
SHARED_METHODS = {
    "test.fit": PassThrough.fit,
    "test.test": SpecTest.test,
    "test.transform": PassThrough.transform,
    "estimator.fit": SampleEstimator.fit,
    "estimator.summary": CoefficientEstimator.summary,
    "dynamic_estimator.predict": DynamicEstimator.predict,
}
RETURNED = [
    Diagnosis,
    Finding,
    sktests.SpecTestResult,
    Effect,
    SuiteReport,
    EstimatorBootstrap,
    StructureSearch,
]


def call(name, function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def markdown(item):
    """Turn a NumPy-style docstring into Markdown."""
    text = re.sub(r":(?:class|func|attr):", "", inspect.getdoc(item)).replace("``", "`")
    introduction, *parts = re.split(r"\n(\w+)\n-+\n", text)
    blocks = [introduction.strip()]
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        if title == "Examples":
            body = f"```pycon\n{body.strip()}\n```"
        elif title != "References":
            entries = (
                entry.split("\n", 1) + [""]
                for entry in re.split(r"\n(?=\S)", body.strip())
            )
            body = "\n".join(
                f"- `{e[0]}` {' '.join(e[1].split())}".rstrip() for e in entries
            )
        blocks.append(f"**{title}**\n\n{body.strip()}")
    return "\n\n".join(blocks)


def entry(name, item):
    text = f"### {name}\n\n"
    if item not in (*RETURNED, sktests.InfeasibleTestError):
        text += f"`{call(name, item)}`\n\n"
    text += markdown(item)
    if item in (*RETURNED, sktests.SpecTestSuite):
        for member, value in vars(item).items():
            is_method = inspect.isfunction(value)
            if (
                (is_method or isinstance(value, property))
                and value.__doc__
                and member[0] != "_"
            ):
                usage = call(member, value) if is_method else member
                text += f"\n\n`.{usage}`: {markdown(value)}"
    return text


def api_reference():
    sections = {"Methods that classes share": SHARED_METHODS}
    for module in sktests, datasets, power:
        items = {name: getattr(module, name) for name in module.__all__}
        sections[module.__name__] = {
            n: i for n, i in items.items() if i not in RETURNED
        }
    sections["Returned objects"] = {kind.__name__: kind for kind in RETURNED}
    blocks = ["# API reference", "Built from the docstrings by `python docs/build.py`."]
    for title, items in sections.items():
        blocks += [f"## {title}", *(entry(name, item) for name, item in items.items())]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    (DOCS / "api.md").write_text(api_reference(), encoding="utf-8")
    formula, men = "lwage ~ expersq + married + union | nr", datasets.load_wage_panel()
    found = sktests.diagnose(formula, men.frame, time="year")
    found.plot().savefig(DOCS / "diagnosis.png", dpi=80)
