"""A program written against the released interface keeps working.

A later release may add names, optional parameters, keys, columns and notes. It may
also correct a wrong result, and draw other random numbers for a seed. Any other
failure here is a break: mend the library, not the record.
"""

import functools
import importlib
import inspect
import json
import runpy
import sys
from pathlib import Path

import pytest

from tests.compatibility import program

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RELEASED = json.loads(program.RECORD.read_text())
CHANGED_DEFAULTS = {("sktests.SpecTestSuite", "method"): "auto"}
# These verdicts came from laws that fail on Grunfeld's data, and no longer count.
for name in "PesaranCDTest", "ChowTest":
    RELEASED["suite with few groups"]["clear verdicts"][name] = False


def read_interface():
    """Each released name's parameters, or None if its signature is not public."""
    interface, owner = {}, None
    path = Path(program.__file__).with_name("released_interface.txt")
    for line in path.read_text().splitlines():
        name, _, listed = line.strip().partition("(")
        if line.startswith(" "):
            name = f"{owner}.{name}"
        else:
            owner = name
        stub = listed and eval(f"lambda {listed[:-1]}: None")
        interface[name] = inspect.signature(stub).parameters if stub else None
    return interface


INTERFACE = read_interface()


def locate(name):
    """The module or class that holds a released name, and the name within it."""
    path, _, last = name.rpartition(".")
    if path in INTERFACE:
        return getattr(*locate(path)), last
    return importlib.import_module(path), last


def differences(found, released, tolerance, where="result"):
    """Where `found` departs from `released`. Its dicts may have further keys."""
    if isinstance(released, dict) and isinstance(found, dict):
        for key, value in released.items():
            if key in found:
                yield from differences(found[key], value, tolerance, f"{where}.{key}")
            else:
                yield f"{where}.{key} is missing"
    elif isinstance(released, list) and isinstance(found, list):
        if len(found) != len(released):
            yield f"{where} has {len(found)} items, not {len(released)}"
        for i, pair in enumerate(zip(found, released, strict=False)):
            yield from differences(*pair, tolerance, f"{where}[{i}]")
    else:
        is_real = isinstance(released, float)
        near = is_real and pytest.approx(released, rel=tolerance, abs=tolerance / 1000)
        if found != (near if is_real else released):
            yield f"{where} is {found!r}, not {released!r}"


@pytest.mark.parametrize("name", RELEASED)
def test_the_program_gives_the_released_values(name):
    function, tolerance = program.CASES[name]
    found = program.plain(function())
    assert list(differences(found, RELEASED[name], tolerance)) == []


def test_every_case_is_recorded():
    assert list(program.CASES) == list(RELEASED)


@pytest.mark.parametrize("name", INTERFACE)
def test_released_names_keep_their_parameters(name):
    holder, last = locate(name)
    assert last in (holder.__all__ if inspect.ismodule(holder) else dir(holder))
    released = INTERFACE[name]
    if released is None:
        return
    current = inspect.signature(getattr(holder, last)).parameters
    for position, old in enumerate(released.values()):
        new = current[old.name]
        assert new.kind == old.kind, old.name
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert list(current).index(old.name) == position, old.name
        changed = CHANGED_DEFAULTS.get((name, old.name), old.default)
        assert repr(new.default) in (repr(old.default), repr(changed)), old.name
    for new in (current[added] for added in current.keys() - released.keys()):
        is_variadic = new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        assert is_variadic or new.default is not new.empty, new.name


class Usage:
    """Notes the names and the parameters that the program's own lines use."""

    def __init__(self):
        self.parameters = {}

    def is_in_program(self):
        return sys._getframe(2).f_code.co_filename == program.__file__

    def of_calls(self, name, function):
        @functools.wraps(function)
        def call(*arguments, **options):
            if self.is_in_program():
                given = inspect.signature(function).bind(*arguments, **options)
                self.parameters.setdefault(name, set()).update(given.arguments)
            return function(*arguments, **options)

        return call

    def of_members(self, owner):
        def look_up(instance, member):
            name, value = f"{owner}.{member}", object.__getattribute__(instance, member)
            if name in INTERFACE and self.is_in_program():
                if INTERFACE[name] is not None:
                    return self.of_calls(name, value)
                self.parameters[name] = set()
            return value

        return look_up


def test_the_program_uses_every_released_name_and_parameter(monkeypatch):
    usage = Usage()
    for name, parameters in INTERFACE.items():
        holder, last = locate(name)
        if not inspect.ismodule(holder):
            continue
        item = getattr(holder, last)
        if not inspect.isclass(item):
            monkeypatch.setattr(holder, last, usage.of_calls(name, item))
        elif not issubclass(item, Exception):
            monkeypatch.setattr(item, "__getattribute__", usage.of_members(name))
            if parameters:
                init = usage.of_calls(name, item.__init__)
                monkeypatch.setattr(item, "__init__", init)

    namespace = runpy.run_path(program.__file__)
    for function, _ in namespace["CASES"].values():
        function()

    unused = []
    for name, parameters in INTERFACE.items():
        used = usage.parameters.get(name)
        # A class without parameters need only be imported: ruff checks that it is used.
        is_imported = name.removeprefix("sktests.") in namespace
        if used is None and not is_imported:
            unused.append(name)
        missed = set(parameters or ()) - {"self", *(used or ())}
        unused += [f"{name}({parameter})" for parameter in sorted(missed)]
    assert unused == []
