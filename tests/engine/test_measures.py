"""What must agree with the list of measures, but cannot be derived from it."""

import pickle
import re
from dataclasses import fields
from pathlib import Path

from hybrid_recon.engine.native import layout
from hybrid_recon.engine.study import measures
from hybrid_recon.engine.study.parsing import NAMES
from hybrid_recon.request import Request


def test_the_help_lists_the_measures_that_users_may_name():
    """The help has its own list, since importing the records would make it wait for numba."""
    (objective,) = (field for field in fields(Request) if field.name == "objective")
    (option,) = objective.metadata.values()
    listed = re.search(r"a formula of (.*), where", option.text)[1]
    assert sorted(re.split(r", | and ", listed)) == sorted(NAMES)


def test_the_manual_explains_each_of_them():
    page = (Path(__file__).parents[2] / "docs" / "objectives.md").read_text(encoding="utf-8")
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", page, re.MULTILINE))
    assert [name for name in NAMES if f"`{name}`" not in first_cells] == []


def test_compiled_code_knows_the_slots_of_the_first_four():
    for name in ("LOSS", "OPERATIONS", "SHED", "TRANSIT"):
        assert measures.SLOT[getattr(measures, name)] == getattr(layout, f"{name}_SLOT")


def test_a_worker_process_gets_the_same_records():
    assert pickle.loads(pickle.dumps(measures.MEASURES)) == measures.MEASURES
