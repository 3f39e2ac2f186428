"""Command lines in a process of their own, under caps on its resources."""

import io
import json
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path


def run_capped(lines, folder, **caps):
    """Each line's status and standard error. `caps` are named as in `resource`, such as AS, and hold for each line."""
    jobs = [(line, caps) for line in lines]
    done = subprocess.run(
        [sys.executable, "-P", __file__, json.dumps(jobs)], cwd=folder, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return [tuple(json.loads(line)) for line in done.stdout.splitlines()]


def _run(line):
    from unweave.app.cli.main import run
    from unweave.core.errors import InputError
    from unweave.core.products.session_file import load_session

    if not line.endswith(".unweave"):
        return run(line.split())
    try:  # Only the window opens sessions.
        load_session(Path(line))
    except InputError as error:
        sys.stderr.write(f"Error: {error}\n")
        return 2
    return 0


if __name__ == "__main__":
    import resource
    import time

    import unweave.core.products.figure
    import unweave.core.products.session_file  # noqa: F401

    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    for line, caps in json.loads(sys.argv[1]):
        for name, cap in caps.items():
            used = {"AS": mapped, "CPU": int(time.process_time()) + 1}.get(name, 0)
            limit = getattr(resource, f"RLIMIT_{name}")
            resource.setrlimit(limit, (used + cap, resource.getrlimit(limit)[1]))
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as err:
            status = _run(line)
        sys.stdout.write(json.dumps([status, err.getvalue()]) + "\n")
        sys.stdout.flush()
