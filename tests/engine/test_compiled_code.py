"""Machine code is kept only for as long as it is true to the source."""

import copy
import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core import codegen
from typer.testing import CliRunner

from hybrid_recon.cli.commands import app
from hybrid_recon.engine.native import jit, lean
from hybrid_recon.engine.native.arrays import FloatRows
from hybrid_recon.engine.native.structs import Struct

_CONSTANT = """
from hybrid_recon.engine.native.jit import register_source

register_source(__name__)
FACTOR = {}
"""
_KERNEL = """
from hybrid_recon.engine.native.jit import kernel
from hybrid_recon_constant import FACTOR

@kernel
def scaled(x):
    return FACTOR * x

print(scaled(1), "loaded" if scaled.stats.cache_hits else "compiled")
"""


def test_code_is_made_again_when_what_it_imports_changes_or_its_file_is_damaged(tmp_path, write):
    def run(factor):
        write("hybrid_recon_constant.py", _CONSTANT.format(factor))
        command = [sys.executable, "-B", write("scaling.py", _KERNEL)]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(command, env=environment, text=True).strip()

    assert [run(2), run(2), run(3)] == ["2 compiled", "2 loaded", "3 compiled"]
    for file in tmp_path.glob("hybrid-recon/*.code"):
        file.write_bytes(file.read_bytes()[:-9])
    assert run(3) == "3 compiled"


@pytest.mark.parametrize("is_lacking", [False, True])
def test_it_compiles_with_or_without_numbas_private_hooks(is_lacking, monkeypatch, tmp_path):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    if is_lacking:
        monkeypatch.setattr(lean, "_HOOKS", ("_a_hook_that_is_gone",))
        monkeypatch.setattr(jit, "_HOOKS", ("_a_hook_that_is_gone",))
    doubled = jit.inner(lambda x: 2 * x)
    plus_one = jit.kernel(lambda x: doubled(x) + 1)
    assert plus_one(20) == 41
    (compiled,) = doubled.overloads.values()
    assert (type(compiled.library) is codegen.JITCodeLibrary) == is_lacking
    assert bool(list(tmp_path.iterdir())) != is_lacking


def test_after_warmup_nothing_compiles(write):
    assert CliRunner().invoke(app, ["warmup"], catch_exceptions=False).exit_code == 0
    day = write("day.csv", "time,load\n0,1\n1,0.5\n")
    tasks = [
        "solve('mantovani136', evaluations=500)",
        "solve('village', 'abc', evaluations=50)",
        f"solve('civanlar16', profile={str(day)!r}, objective='max_deviation')",
        "restore('baran33', '6')",
        "place('civanlar16', generators=1)",
        "pareto('civanlar16')",
        f"schedule('civanlar16', {str(day)!r})",
    ]
    script = "\n".join(
        [
            "import hybrid_recon as hr, numba.core.event as event",
            "with event.install_recorder('numba:compile') as seen:",
            *(f"    hr.{task}" for task in tasks),
            "print([one.data['dispatcher'] for _, one in seen.buffer])",
        ]
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


class Pair(Struct):
    values: FloatRows
    factor: int


def test_compiled_code_reads_a_structs_own_arrays(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)

    @jit.kernel
    def scale_last(pair):
        pair.values[-1, 1] *= pair.factor
        return pair.values.shape

    first = Pair(np.ones((2, 3)), factor=5)
    second = first.replacing(values=np.ones((4, 2)))
    third = copy.deepcopy(first.replacing(factor=7))
    assert [scale_last(pair) for pair in (first, second, third)] == [(2, 3), (4, 2), (2, 3)]
    assert (first.values.sum(), second.values[3, 1], third.values[1, 1]) == (10, 5, 7)
    with pytest.raises(TypeError, match="no contiguous array"):
        first.replacing(values=np.ones((4, 4))[:, ::2])
