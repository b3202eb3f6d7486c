"""Every public name documents each parameter in NumPy's convention, and its examples are right."""

import dataclasses
import doctest
import inspect
import re

import pytest

import torchinvset as tis
from torchinvset.systems.base import FlowSystem, System

TOP_LEVEL = {name: getattr(tis, name) for name in tis.__all__ if callable(getattr(tis, name))}
TOP_LEVEL |= {f"systems.{system.__name__}": system for system in tis.systems.BY_NAME.values()}
METHODS = {
    method.__qualname__: method
    for thing in TOP_LEVEL.values()
    if inspect.isclass(thing)
    for name, method in inspect.getmembers(thing, inspect.isroutine)
    if not name.startswith("_") and str(getattr(method, "__module__", "")).startswith("torchinvset")
}
# A system's own methods only implement those of its base class, which documents them.
IMPLEMENTATIONS = tuple(f".{name}" for name in ("formula", "field", "forward"))
PUBLIC = TOP_LEVEL | {
    name: method
    for name, method in METHODS.items()
    if not name.endswith(".extra_repr")
    and not (name.endswith(IMPLEMENTATIONS) and "systems" in method.__module__)
}
PUBLIC |= {each.__qualname__: each for each in (System.forward, FlowSystem.field)}


def entries(thing, *headings):
    """The names that these sections of a docstring describe."""
    sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    bodies = dict(zip(sections[1::2], sections[2::2], strict=True))
    text = "".join(bodies.get(heading, "") for heading in headings)
    lines = re.findall(r"^([\w*][\w*, ]*?)(?: :.*)?$", text, flags=re.MULTILINE)
    return {name.strip("* ") for line in lines for name in line.split(",")}


def is_made_by_the_library(thing):
    """Users read the attributes of such a class, and never call its constructor."""
    if thing in (tis.Branch, tis.Event, tis.Attractor):
        return True
    return inspect.isclass(thing) and (hasattr(thing, "status") or hasattr(thing, "save"))


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_is_documented(name):
    thing = PUBLIC[name]
    assert inspect.getdoc(thing)
    if thing is tis.Status:
        wanted = set(thing.__members__)
    elif is_made_by_the_library(thing):
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        wanted = {field.name for field in fields if not field.name.startswith("_")}
    elif inspect.isclass(thing) and not thing.__init__.__module__.startswith("torchinvset"):
        wanted = set()
    else:
        parameters = inspect.signature(thing).parameters
        wanted = {name for name in parameters if name != "self" and not name.startswith("_")}
    assert wanted - entries(thing, "Parameters", "Other Parameters", "Attributes") == set()


@pytest.mark.parametrize("name", TOP_LEVEL)
def test_each_function_and_class_has_an_example(name):
    assert ">>> " in TOP_LEVEL[name].__doc__


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if ">>> " in (PUBLIC[name].__doc__ or "")]
)
def test_the_example_prints_what_it_says(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted
    assert not outcome.failed
