"""The C++ headers include each other in one direction, and public calls are documented."""

import doctest
import inspect
import re

import pytest

import gpdpfa
from gpdpfa._estimators import base, cells, model
from tests.helpers import ROOT
from tests.public_names import MODULES, members, results

HEADERS = ROOT / "cpp/include/gpdpfa"
# Each may include from itself and from those before it. The names with a dot are public headers.
LAYERS = [
    {"namespace.hpp", "prior.hpp", "options.hpp"},
    {"support", "simd"},
    {"random"},
    {"model", "data.hpp", "state.hpp", "variates.hpp"},
    {"updates"},
    {"dynamics"},
    {"allocation"},
    {"search"},
    {"rows"},
    {"sampler.hpp"},
    {"row_sampler.hpp"},
    {"eigen.hpp"},
]


def layer(header):
    name = header.removeprefix("detail/").split("/")[0]
    return next(number for number, names in enumerate(LAYERS) if name in names)


def test_includes_point_one_way():
    for path in HEADERS.rglob("*.hpp"):
        own = path.relative_to(HEADERS).as_posix()
        for included in re.findall(r'#include "gpdpfa/(.+)"', path.read_text()):
            assert layer(included) <= layer(own), f"{own} includes {included}"


def test_internals_keep_to_their_namespace():
    for path in (HEADERS / "detail").glob("*/**/*.hpp"):
        opened = re.findall(r"^namespace (gpdpfa\S*) \{", path.read_text(), re.MULTILINE)
        assert opened in (["gpdpfa::detail"], ["gpdpfa::detail::simd"]), path.name


def test_every_public_call_says_what_it_returns():
    modules = [gpdpfa, *(getattr(gpdpfa, name) for name in MODULES)]
    things = [getattr(module, name) for module in modules for name in module.__all__]
    kinds = [*filter(inspect.isclass, things), *map(type, results())]
    things += [getattr(kind, name, None) for kind in kinds for name in members(kind)]
    calls = list(filter(inspect.isfunction, things))
    assert len(calls) > 70
    assert [call.__qualname__ for call in calls if "Returns\n" not in (call.__doc__ or "")] == []


@pytest.mark.parametrize("module", [base, cells, model])
def test_the_docstrings_examples_run(module):
    found = doctest.testmod(module, extraglobs={"Model": model.Model})
    assert found.attempted > 0 == found.failed
