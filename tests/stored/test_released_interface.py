"""Programs written against a release keep working: things may be added, and nothing else."""

import json
from pathlib import Path

import pytest

from tests.stored.interface import interface

RELEASES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
}
NOW = interface()


def released(part):
    return [(release, name) for release, own in RELEASES.items() for name in own[part]]


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_member_is_still_there(release):
    assert set(RELEASES[release]["names"]) <= set(NOW["names"])
    for name, members in RELEASES[release]["members"].items():
        assert set(members) <= set(NOW["members"][name]), name


@pytest.mark.parametrize(("release", "name"), released("calls"))
def test_parameters_keep_their_places_and_defaults(release, name):
    old, new = RELEASES[release]["calls"][name], NOW["calls"][name]
    defaults = {parameter: default for parameter, _, default in new}
    for place, (parameter, kind, default) in enumerate(old):
        assert default in ("required", defaults.pop(parameter))
        assert kind in ("KEYWORD_ONLY", "VAR_KEYWORD") or new[place][:2] == [parameter, kind]
    assert "required" not in defaults.values()


@pytest.mark.parametrize(("release", "command"), released("flags"))
def test_flags_keep_their_defaults(release, command):
    new = dict(NOW["flags"][command])
    for flag, default in RELEASES[release]["flags"][command].items():
        assert default in ("required", new.pop(flag))
    assert "required" not in new.values()
