"""The command line: arguments in, one call, output out."""

import gc
import io
import os
import sys
import threading


def main() -> None:
    """Run the command that the arguments name, and exit with its status."""
    # Our threads are the parallelism; idle BLAS threads would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from hybrid_recon.cli.commands import app

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A redirected one may lack a user's letters.
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="hybrid-recon")
    except SystemExit as leaving:
        # The time limit is a promise: do not wait for a worker to finish its last library call.
        if any(thread.name == "hybrid-recon" for thread in threading.enumerate()):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(int(leaving.code or 0))
        gc.freeze()  # The last collection would free what the exit frees anyway.
        raise
