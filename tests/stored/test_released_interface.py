"""Programs written against a release keep working: things may be added, and nothing else."""

import json
from pathlib import Path

import pytest

from tests.stored.interface import interface

RELEASED = json.loads((Path(__file__).parent / "v1" / "interface.json").read_text())
NOW = interface()


def test_every_name_and_member_is_still_there():
    assert set(RELEASED["names"]) <= set(NOW["names"])
    for name, members in RELEASED["members"].items():
        assert set(members) <= set(NOW["members"][name]), name


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_parameters_keep_their_places_and_defaults(name):
    old, new = RELEASED["calls"][name], NOW["calls"][name]
    defaults = {parameter: default for parameter, _, default in new}
    for place, (parameter, kind, default) in enumerate(old):
        assert default in ("required", defaults.pop(parameter))
        assert kind == "KEYWORD_ONLY" or new[place][:2] == [parameter, kind]
    assert "required" not in defaults.values()


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags_keep_their_defaults(command):
    new = dict(NOW["flags"][command])
    for flag, default in RELEASED["flags"][command].items():
        assert default in ("required", new.pop(flag))
    assert "required" not in new.values()
