import contextlib
import json
import shlex
import signal
import threading
from functools import cache
from pathlib import Path

import pytest
from typer.testing import CliRunner

from hybrid_recon.cli.commands import app
from hybrid_recon.engine.native import jit
from hybrid_recon.solving.running.engines import using_engines
from tests.cases.build import build

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture
def shared():
    """Other people's data, which may not be bundled."""
    if not SHARED.is_dir():
        pytest.skip("the folder ../shared, with third-party networks and tables, is absent")
    return SHARED


@pytest.fixture(scope="session")
def cases(tmp_path_factory):
    """The folder with one group of the small inputs in tests/cases."""

    @cache
    def folder_of(name):
        build(name, folder := tmp_path_factory.mktemp(name))
        return folder

    return folder_of


@pytest.fixture
def run_case(cases, monkeypatch):
    """Run a command in a folder of small inputs, and return its JSON, or else its error."""

    def run(folder, line, *, fails=False):
        monkeypatch.chdir(cases(folder))
        result = CliRunner().invoke(app, [*shlex.split(line), "--json"], catch_exceptions=False)
        assert (result.exit_code == 2) == fails, result.stderr
        return result.stderr if fails else json.loads(result.stdout)

    return run


@pytest.fixture
def write(tmp_path):
    def write_file(name, text, encoding="utf-8"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write_file


@pytest.fixture(scope="module", autouse=True)
def only_declared_types():
    """A kernel that is called with other types than it declares would compile after `warmup`."""
    yield
    undeclared = {
        kernel.__name__: others
        for kernel in jit.KERNELS
        if (others := set(kernel.signatures) - set(jit.declared_signatures(kernel)))
    }
    assert not undeclared


@pytest.fixture
def engines():
    """A function that sets the use of some engines, for the rest of the test."""
    with contextlib.ExitStack() as stack:
        yield lambda **uses: stack.enter_context(using_engines(**uses))


def pytest_sessionstart():
    """A shell's `&` starts the suite with Ctrl-C ignored, which its children would inherit."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
