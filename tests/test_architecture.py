"""The public interface stays as released, and imports go one way."""

import ast
import inspect
from pathlib import Path

import pytest

import sktests
from sktests import datasets, power

SOURCE = Path(sktests.__file__).parent
FILES = sorted(SOURCE.rglob("*.py"))
CORE = {"_errors", "_limits", "_linalg", "_overall", "_progress", "_warnings", "_data"}
# Each of these may import from the core and from those before it.
LAYERS = [
    "_partitions",
    "_inference",
    "_solvers",
    "_model",
    "_effect_sizes",
    "_estimators",
    "_adapters",
    "_families",
    "_workflow",
]
ALLOWED = dict.fromkeys(CORE, CORE) | {
    layer: CORE | set(LAYERS[: j + 1]) for j, layer in enumerate(LAYERS)
}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(SOURCE)))
def test_imports(path):
    tree, layer = (
        ast.parse(path.read_text()),
        path.relative_to(SOURCE).parts[0].removesuffix(".py"),
    )
    for name in imported(
        tree.body
    ):  # plots and tqdm are imported late, inside functions
        package, *rest = name.split(".")
        assert package not in ("dask", "matplotlib", "tqdm")
        if package == "sktests" and layer in ALLOWED:
            assert rest[0] in ALLOWED[layer]
    foreign = [
        name for name in imported(ast.walk(tree)) if not name.startswith("sktests")
    ]
    assert not [name for name in foreign if "._" in name]


def test_no_test_asks_for_an_estimators_class():
    for path in (SOURCE / "_families").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "isinstance",
                "type",
            ):
                assert "estimator" not in ast.unparse(node.args[0]), path


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public_interface():
    lines = []
    for module in sktests, datasets, power:
        visible = {name for name in vars(module) if not name.startswith("_")}
        assert visible - {"datasets", "power"} == set(module.__all__)
        for name in module.__all__:
            item, title = getattr(module, name), f"{module.__name__}.{name}"
            is_plain = name in ("InfeasibleTestError", "SpecTestResult")
            lines.append(title + ("" if is_plain else signature(item)))
            for member, value in (
                inspect.getmembers(item) if inspect.isclass(item) else []
            ):
                function = value.fget if isinstance(value, property) else value
                is_ours = str(getattr(function, "__module__", "")).startswith("sktests")
                if is_ours and not member.startswith(("_", "set_")):
                    lines.append(
                        f"    {member}" + (signature(value) if callable(value) else "")
                    )
    return lines


def test_the_public_interface_is_pinned():
    """Add lines to the file for new names; never change or remove a released one."""
    pinned = Path(__file__).with_name("public_interface.txt").read_text()
    assert public_interface() == pinned.splitlines()
