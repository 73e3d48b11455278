import subprocess

import pytest

from hybrid_recon.cli import helper


@pytest.mark.parametrize("task", ["solve", "place"])
def test_the_helper_runs_to_its_end(task, monkeypatch):
    """It is silent, so a fault in it would only show as a slower first run."""
    processes, popen = [], subprocess.Popen
    monkeypatch.setattr(helper.os, "cpu_count", lambda: 2)

    def noting(*arguments, **options):
        processes.append(popen(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", noting)
    with helper.compiling_aside(task) as start:
        start()
        assert processes[0].wait() == 0
        start()
    assert processes[1].returncode != 0  # It was ended with the block.
