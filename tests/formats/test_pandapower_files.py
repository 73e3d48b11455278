"""Reading a pandapower file runs none of its author's code, and reads no other file."""

import json

import openpyxl
import pandapower as pp
import pytest
from pandapower.control import ConstControl, SplineCharacteristic
from pandapower.protection.protection_devices.fuse import Fuse
from pandapower.timeseries import DFData

import hybrid_recon as hr
from tests.formats.test_pandapower import everything

MARKER = {"_module": "marker_module", "_class": "Anything", "_object": "{}"}


@pytest.fixture
def marker(tmp_path, monkeypatch):
    """The file that the harmless module `marker_module` makes if it is imported."""
    path = tmp_path / "imported"
    (tmp_path / "marker_module.py").write_text(f"open({str(path)!r}, 'w').close()\n")
    monkeypatch.syspath_prepend(tmp_path)
    return path


@pytest.fixture(scope="module")
def saved():
    return pp.to_json(everything())


def table(content, **keys):
    saved = {"_module": "pandas.core.frame", "_class": "DataFrame", "orient": "split"}
    return saved | {"_object": content} | keys


def with_cell(cell):
    return json.dumps({"columns": ["object"], "index": [0], "data": [[cell]]})


def controller(content):
    module = "pandapower.control.controller.const_control"
    return {"_module": module, "_class": "ConstControl", "_object": content}


HIDING_PLACES = {
    "at the top": MARKER,
    "as a function": MARKER | {"_class": "function"},
    "in a cell": table(with_cell(MARKER)),
    "escaped": table(with_cell(MARKER).replace("_module", "\\u005fmodule")),
    "after a fault of syntax": table(with_cell(MARKER).replace("[0]", "[0,]")),
    "in a controller": table(with_cell(controller(json.dumps({"x": MARKER})))),
    "under a repeated key": controller(f'{{"x": {json.dumps(MARKER)}, "x": 1}}'),
    "before a fault of syntax": controller(f'{{"x": {json.dumps(MARKER)}, ?'),
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_no_module_that_a_file_names_is_imported(place, saved, marker, write):
    content = json.loads(saved)
    content["_object"]["own"] = HIDING_PLACES[place]
    with pytest.raises(hr.InputError, match="not a readable pandapower net"):
        hr.read_network(write("net.json", json.dumps(content)))
    assert not marker.exists()


def test_no_module_that_a_workbook_names_is_imported(marker, tmp_path):
    path = tmp_path / "net.xlsx"
    net = everything()
    ConstControl(net, "load", "p_mw", [0])
    pp.to_excel(net, str(path))
    assert hr.power_flow(path).loss_kw == pytest.approx(hr.power_flow(net).loss_kw)
    workbook = openpyxl.load_workbook(path)
    workbook["controller"]["B2"] = json.dumps(MARKER)
    workbook.save(path)
    with pytest.raises(hr.InputError, match="module marker_module"):
        hr.read_network(path)
    assert not marker.exists()


def test_a_table_cannot_name_another_file(saved, write):
    content = json.loads(saved)
    content["_object"]["own"] = table(str(write("other.json", with_cell("private"))))
    with pytest.raises(hr.InputError, match="no other file is read"):
        hr.read_network(write("net.json", json.dumps(content)))


def test_what_pandapower_itself_saves_is_read(write):
    net = everything()
    ConstControl(net, "load", "p_mw", [0], ["p_mw"], DFData(net.load[["p_mw"]]))
    SplineCharacteristic(net, [0, 1, 2], [1, 2, 4])
    Fuse(net, 1, fuse_type="HV 100A")
    net["notes"] = {"pair": (1, 2), "index": net.bus.index, "series": net.bus.vn_kv}
    flow = hr.power_flow(write("net.json", pp.to_json(net)))
    assert (flow.loss_kw, flow.warnings) == (pytest.approx(hr.power_flow(net).loss_kw), ())
