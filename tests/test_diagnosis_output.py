"""A diagnosis as text, HTML, Markdown, LaTeX, code and a figure: names stay text."""

import ast
import re
from html.parser import HTMLParser

import matplotlib
import pytest
from matplotlib import pyplot

import sktests as st
from sktests import diagnose
from tests.planted import diagnosed, panel, run_code

matplotlib.use("Agg")
NAMES = {
    "y": "<img src=x>$y",
    "x0": "a'] = 0; raise SystemExit #\n| \\input{f} & $_%",
    "x1": '[link](x) "*b*" `c`',
    "group": "</td><script>",
    "time": "t');\\",
}


@pytest.fixture(scope="module", params=["functional_form", "instability", "feedback"])
def awkward(request):
    frame = panel(request.param, "period_effects")[1]
    frame["time"] = "wave" + frame["time"].astype(str) + "<i>'$"
    y, groups, time = (NAMES[name] for name in ("y", "group", "time"))
    found = diagnose(
        st.FixedEffects(), frame.rename(columns=NAMES), y=y, groups=groups, time=time
    )
    assert request.param in found.faults
    return found


def test_names_stay_text_in_code(awkward):
    spaces = run_code(awkward)
    assert all(
        NAMES["x0"] in space["model"].summary().index for space in spaces.values()
    )
    for finding in awkward.findings.values():
        nodes = ast.walk(ast.parse(finding.code))
        assert not any(isinstance(node, ast.Raise) for node in nodes)


def test_names_stay_text_in_html(awkward):
    tags, texts = set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda t, _: tags.add(t), texts.append
    parser.feed(awkward._repr_html_() + awkward.apply()._repr_html_())
    assert not tags & {"img", "script", "i"} and NAMES["x0"] in texts
    assert not re.search(r"(?<![-\w])color:(?!inherit)", awkward._repr_html_())


def test_names_stay_text_in_markdown_and_latex(awkward):
    for found in awkward, awkward.apply():
        for block in found.to_markdown().split("\n\n"):
            bars = {len(re.findall(r"(?<!\\)\|", line)) for line in block.splitlines()}
            assert len(bars) == 1 and not re.search(r"(?<!\\)[`$\[]|<", block)
        latex = found.to_latex()
        assert r"\textbackslash{}input\{f\} \& \$\_\%" in latex
        for body in re.findall(
            r"\\toprule\n(.*?)\n\\bottomrule", latex, flags=re.DOTALL
        ):
            rows = [line for line in body.splitlines() if line != r"\midrule"]
            assert len({len(re.findall(r"(?<!\\)&", row)) for row in rows}) == 1


def test_the_figure_has_a_panel_for_each_finding(awkward):
    figure = awkward.plot()
    figure.canvas.draw()
    titles = [ax.get_title().lower() for ax in figure.axes]
    pyplot.close(figure)
    assert titles == [
        f"{name.replace('_', ' ')}: {each.verdict}"
        for name, each in awkward.findings.items()
    ]


def test_the_text_fits_a_screen_and_the_frame_has_every_check():
    found = diagnosed("period_effects", "serial_correlation", "functional_form")
    for each in found, found.apply():
        lines = repr(each).splitlines()
        assert len(lines) <= 40 and max(map(len, lines)) <= 88
    table = found.to_frame()
    assert list(table.index[table["verdict"] == "fault"]) == found.faults
    assert (table["adjusted_pvalue"] >= table["pvalue"]).all()
