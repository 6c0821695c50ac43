"""A program written against a release keeps working."""

import json

from tests.helpers import ROOT
from tests.public_names import surface


def test_released_names_parameters_defaults_and_flags_remain():
    released, today = json.loads((ROOT / "tests/fixtures/public-names.json").read_text()), surface()
    assert released.keys() - today.keys() == set()
    for name, facts in released.items():
        assert {key: today[name].get(key) for key in facts} == facts, name
        added = [value for key, value in today[name].items() if key not in facts]
        assert not any(value.endswith(" required") and "VAR_" not in value for value in added), name
