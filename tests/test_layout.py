"""The C++ headers include each other in one direction, and public calls' examples run."""

import doctest
import re

import pytest

from gpdpfa._estimators import base, cells, model
from tests.helpers import ROOT

FOLDERS = ["support", "simd", "random", "model", "updates", "dynamics", "allocation", "search", ""]
# `Table` pads its rows to whole vectors.
SHARED_RANK = {"support": "simd"}


def rank(folder):
    return FOLDERS.index(SHARED_RANK.get(folder, folder))


def test_includes_point_one_way():
    root = ROOT / "cpp/include/gpdpfa"
    for header in root.rglob("*.hpp"):
        own = "/".join(header.relative_to(root).parts[:-1])
        for folder in re.findall(r'#include "gpdpfa/(?:(\w+)/)?\w+\.hpp"', header.read_text()):
            assert rank(folder) <= rank(own), f"{header.name} includes from {folder}/"


@pytest.mark.parametrize("module", [base, cells, model])
def test_the_docstrings_examples_run(module):
    found = doctest.testmod(module, extraglobs={"Model": model.Model})
    assert found.attempted > 0 == found.failed
