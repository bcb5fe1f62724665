"""Every public name explains itself in `help`, and its example works."""

import doctest
import importlib
import inspect
import math
import re
import shutil
from pathlib import Path

import pytest

from tests.releases.surface import PACKAGES, members_of

SAMPLES = Path(__file__).parents[1] / "samples"
NUMBER = re.compile(r"(\d+\.\d*(?:e[-+]\d+)?)")


def public_in(package):
    module = importlib.import_module(f"hstc_jax.{package}")
    for name in module.__all__:
        thing = getattr(module, name)
        if callable(thing):
            yield f"{package}.{name}", thing
        for member in members_of(thing).keys() - {"__init__"} if inspect.isclass(thing) else ():
            found = getattr(thing, member, None)
            if inspect.isroutine(found) or isinstance(found, property):
                yield f"{package}.{name}.{member}", found


PUBLIC = {name: thing for package in PACKAGES for name, thing in public_in(package)}
CLASSES = {name: x for name, x in PUBLIC.items() if inspect.isclass(x)}
FUNCTIONS = {name: x for name, x in PUBLIC.items() if callable(x) and name not in CLASSES}


def arguments_of(thing):
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    return [x for x in inspect.signature(thing).parameters if x != "self" and x[0] != "_"]


def described_in(thing, *headings):
    pattern = rf"^(?:{'|'.join(headings)}):\n((?:    .*\n?)+)"
    sections = re.findall(pattern, inspect.getdoc(thing), re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", "".join(sections), re.MULTILINE)


def is_short(signature):
    return len(str(signature)) <= 60 * max(len(signature.parameters.keys() - {"self"}), 1)


def faults_of(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    arguments = arguments_of(function)
    checks = {
        "its Args are not its arguments": described_in(function, "Args") == arguments,
        "no Returns": "\nReturns:\n" in text or signature.return_annotation in (None, "None"),
        "no Example": "\nExample:\n    >>> " in text,
        "a long signature": is_short(signature),
    }
    return [fault for fault, passed in checks.items() if not passed]


def test_the_check_sees_each_fault():
    def careless(snr: "tuple[float, float, float, float, float, float, float, float]") -> float:
        """Do something.

        Args:
            rate: one that it does not take.
        """

    assert len(faults_of(careless)) == 4


def test_a_function_describes_its_arguments_and_result_under_a_short_signature():
    assert len(FUNCTIONS) > 150
    assert {name: faults_of(x) for name, x in FUNCTIONS.items() if faults_of(x)} == {}


def test_a_class_describes_its_arguments_or_fields_under_a_short_signature():
    for name, cls in CLASSES.items():
        ours = [base for base in cls.__mro__ if base.__module__.startswith("hstc_jax")]
        described = {x for base in ours for x in described_in(base, "Args", "Attributes")}
        assert set(arguments_of(cls)) <= described, name
        assert issubclass(cls, Exception) or is_short(inspect.signature(cls)), name


def test_a_docstring_opens_with_one_whole_line():
    openings = {name: (inspect.getdoc(x) or "").split("\n\n")[0] for name, x in PUBLIC.items()}
    assert [name for name, line in openings.items() if "\n" in line or line[-1:] != "."] == []


class UpToRounding(doctest.OutputChecker):
    """The last bit of a float32 may differ between compilers."""

    def check_output(self, want, got, optionflags):
        wanted, found = (NUMBER.split(text) for text in (want, got))
        return [x.split() for x in wanted[::2]] == [x.split() for x in found[::2]] and all(
            math.isclose(float(a), float(b), rel_tol=1e-6)
            for a, b in zip(wanted[1::2], found[1::2], strict=True)
        )


def test_an_examples_output_is_compared():
    check = UpToRounding().check_output
    assert check("[0.04 0.08]\n", "[0.04       0.08000001]\n", 0)
    assert not check("[0.04 0.08]\n", "[0.04 0.09]\n", 0)
    assert not check("3 True\n", "3 False\n", 0)


@pytest.mark.slow
@pytest.mark.parametrize("package", PACKAGES)
def test_the_examples_print_what_they_show(package, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(SAMPLES, "samples")
    runner, report = doctest.DocTestRunner(UpToRounding(), verbose=False), []
    for text, name in {inspect.getdoc(x): name for name, x in public_in(package)}.items():
        runner.run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0), out=report.append)
    assert runner.tries
    assert not runner.failures, "".join(report)
