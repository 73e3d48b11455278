import os
import shutil
import stat
import subprocess
import sys
import threading
import time
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import pytest
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app
from hybrid_recon.engine.native import jit

COMMAND = [sys.executable, "-m", "hybrid_recon"]


def test_the_report_is_written_though_nobody_reads_the_output(tmp_path):
    line = [*COMMAND, "flow", "civanlar16", "--report", str(tmp_path / "flow.html")]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        process.stdout.close()
        assert "Error" not in process.stderr.read()
    assert (process.returncode, (tmp_path / "flow.html").exists()) == (0, True)


def test_output_that_is_not_utf8(write):
    path = write("节点.csv", "from,to,r_ohm,x_ohm,p_kw,q_kvar,base_kv\n1,2,1,1,9000,5,11\n")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    shown = subprocess.run(
        [*COMMAND, "flow", path], capture_output=True, env=environment, check=True
    )
    assert b"\\u8282\\u70b9 is radial" in shown.stdout


def double(number):
    return 2 * number


def test_a_damaged_file_of_machine_code_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    monkeypatch.setitem(jit._digests, __name__, "a test")
    assert jit.kernel(double)(2) == 4
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    file.write_bytes(whole[:500])
    assert jit.kernel(double)(3) == 6
    assert len(file.read_bytes()) > 500


def test_writing_keeps_a_pipe_and_a_files_permissions(tmp_path):
    network, received = hr.read_network("civanlar16"), []
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    reader = threading.Thread(
        target=lambda: received.append(pipe.read_text("utf-8-sig")), daemon=True
    )
    reader.start()
    hr.write_network(network, pipe)
    reader.join(20)
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    assert received[0].startswith("bus,kind")
    (private := tmp_path / "private.csv").touch(0o600)
    hr.write_network(network, private)
    assert stat.S_IMODE(private.stat().st_mode) == 0o600


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="it looks for processes in /proc")
def test_workers_end_with_their_parent(write, tmp_path):
    write(
        "slow.py",
        "import os, time\ndef wait(_):\n    open(f'{os.getpid()}.pid', 'w')\n    time.sleep(300)\n",
    )
    line = "compare civanlar16 --methods slow.py:wait --runs 4 --jobs 2 --out study"

    def is_running(file):
        status = Path(f"/proc/{file.stem}/stat")
        return status.exists() and status.read_text().split()[2] != "Z"

    with subprocess.Popen(
        [*COMMAND, *line.split()], cwd=tmp_path, stderr=subprocess.DEVNULL
    ) as parent:
        while not list(tmp_path.glob("*.pid")) and parent.poll() is None:
            time.sleep(0.1)
        with pytest.raises(hr.InputError, match="another campaign is running"):
            hr.compare("civanlar16", "abc", out=tmp_path / "study")
        parent.kill()
    for _ in range(300):
        if not any(map(is_running, tmp_path.glob("*.pid"))):
            return
        time.sleep(0.1)
    pytest.fail("a worker outlived its parent")


@pytest.mark.parametrize(
    "line",
    [
        "solve civanlar16 --objective aim.py:f --report aim.py",
        "solve civanlar16 --objective aim.py:f --report weights.py",
        "solve civanlar16 --method aim.py:f --certificate aim.py",
        "solve master.dss --report lines.txt",
        "solve master.dss --certificate link.txt",
        "convert grid grid",
        "solve grid --write grid/buses.csv",
    ],
)
def test_no_file_that_was_read_is_written(line, cases, write, tmp_path):
    shutil.copytree(cases("verdicts") / "redirected_input", tmp_path, dirs_exist_ok=True)
    shutil.copytree(cases("verdicts") / "ring105", tmp_path / "grid")
    (tmp_path / "link.txt").symlink_to("lines.txt")
    write("weights.py", "WEIGHT = 2\n")
    write("aim.py", "from weights import WEIGHT\ndef f(flow):\n    return WEIGHT * flow.loss_kw\n")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with chdir(tmp_path), patch.object(sys, "path", list(sys.path)):
        result = CliRunner().invoke(app, line.split())
    for module in ("aim", "weights"):
        sys.modules.pop(module, None)
    assert (result.exit_code, "it is an input" in result.stderr) == (2, True)
    assert all(path.read_bytes() == content for path, content in before.items())


def test_nor_is_it_from_python(cases, write, tmp_path):
    folder = shutil.copytree(cases("verdicts") / "ring105", tmp_path / "grid")
    profile = write("day.txt", "time,load\n0,1\n1,0.5\n")
    plan = hr.solve(folder, profile=profile)
    for attempt in (
        lambda: hr.write_network(plan.switched(), folder),
        lambda: hr.write_report(plan, profile),
        lambda: hr.solve(hr.read_network(folder), certificate=folder / "branches.csv"),
    ):
        with pytest.raises(hr.InputError, match="it is an input"):
            attempt()


def test_a_certificate_onto_a_folder_is_refused_before_the_solve(tmp_path):
    with pytest.raises(hr.InputError, match="it is a folder"):
        hr.solve("civanlar16", certificate=tmp_path)


@pytest.mark.parametrize(
    "option", ["--report p.xlsx", "--write p.xlsx", "--report p.html", "--certificate p.json"]
)
def test_a_full_disk_loses_no_plan(option, tmp_path):
    resource = pytest.importorskip("resource")
    done = subprocess.run(
        [*COMMAND, "solve", "civanlar16", *option.split()],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048)),
    )
    assert "This is optimal" in done.stdout
    assert "cannot write p." in done.stderr
    assert "Traceback" not in done.stderr
    assert done.returncode == (0 if "certificate" in option else 2)
    assert not list(tmp_path.iterdir())
