"""Campaigns that b286173 wrote on files which this release reads differently."""

import json
import shutil
from dataclasses import fields, replace
from pathlib import Path

import pandapower as pp
import pytest

import hybrid_recon as hr
from hybrid_recon.comparison.stored import identity
from hybrid_recon.instances.catalogue import DATA

STORED = Path(__file__).parent / "b286173" / "read_differently"
OPTIONS = {"methods": "random", "runs": 2, "evaluations": 30, "jobs": 1}


def ring():
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 20)
    for bus in range(5):
        line = pp.create_line_from_parameters(net, bus, (bus + 1) % 5, 1 + bus, 0.3, 0.1, 0, 0.25)
        pp.create_switch(net, bus, line, "l", closed=bus != 3)
        pp.create_load(net, bus, 0.25 * bus, 0.125 * bus)
    return net


def three_windings(tap_pos=0, max_loading_percent=100.0):
    net = ring()
    high = pp.create_bus(net, 110)
    low = pp.create_bus(net, 10)
    pp.create_ext_grid(net, high)
    pp.create_transformer3w(net, high, 0, low, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w["tap_side"] = "mv"
    net.trafo3w["tap_pos"] = tap_pos
    net.trafo3w["max_loading_percent"] = max_loading_percent
    return net


def voltage_dependent():
    net = ring()
    pp.create_ext_grid(net, 0)
    net.load["const_z_p_percent"] = 40.0
    net.load["const_i_q_percent"] = 30.0
    net.load.loc[2, "q_mvar"] = 0.0
    pp.create_sgen(net, 2, 0.25, 0.125)
    return net


def network_file(name, folder):
    if name == "small_transformer":
        script = (DATA / "village" / "village.dss").read_text()
        path = folder / f"{name}.dss"
        path.write_text(script.replace("kvas=[1000 1000]", "kvas=[600 600]"))
        return path
    nets = {
        "three_windings": three_windings,
        "voltage_dependent": voltage_dependent,
        # The tap puts the current at the star point above this limit, but not that at the terminal.
        "star_point_binds": lambda: three_windings(tap_pos=5, max_loading_percent=11.0),
    }
    path = folder / f"{name}.json"
    pp.to_json(nets[name](), str(path))
    return path


@pytest.mark.parametrize("name", ["three_windings", "voltage_dependent"])
def test_a_campaign_whose_results_still_hold_resumes(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "campaign")
    network = network_file(name, tmp_path)
    for _ in range(2):
        assert len(hr.compare(network, out=folder, **OPTIONS).runs) == 2
    assert (folder / "journal.jsonl").read_text() == (STORED / name / "journal.jsonl").read_text()


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("small_transformer", "no longer holds: branch transformer.dairy"),
        ("star_point_binds", "the optimum has changed"),
    ],
)
def test_a_campaign_whose_results_change_is_refused_and_left_as_it_is(name, change, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "campaign")
    message = f"this release reads the file of {name} differently.*{change}.*another --out"
    with pytest.raises(hr.InputError, match=message):
        hr.compare(network_file(name, tmp_path), out=folder, **OPTIONS)
    for file in (STORED / name).iterdir():
        assert (folder / file.name).read_text() == file.read_text()


def test_an_edited_file_is_not_taken_for_a_new_reading(tmp_path):
    folder = shutil.copytree(STORED / "three_windings", tmp_path / "campaign")
    edited = tmp_path / "three_windings.json"
    pp.to_json(three_windings(max_loading_percent=90.0), str(edited))
    with pytest.raises(hr.InputError, match=r"other settings \(network three_windings\).*If the"):
        hr.compare(edited, out=folder, **OPTIONS)


def test_the_hash_does_not_depend_on_the_order_of_the_fields(monkeypatch):
    monkeypatch.setattr(identity, "fields", lambda kind: fields(kind)[::-1])
    network = hr.read_network("civanlar16")
    manifest = json.loads((STORED.parent / "campaign" / "manifest.json").read_text())
    assert identity.digest(network) == manifest["settings"]["networks"]["civanlar16"]
    later = {"const_z_p_percent": 10.0, "const_i_q_percent": 20.0, "customers": 3.0}
    buses = [replace(bus, **later) for bus in network.buses]
    assert identity.digest(hr.Network(buses, network.branches)).startswith(
        "3cb20c3cc8737945"
    )  # by b286173
