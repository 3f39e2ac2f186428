"""The commands on real workers, against the same commands in one process."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

distributed = pytest.importorskip("distributed")

from support.cluster import Servers, wait_for  # noqa: E402
from support.observations import write_cube  # noqa: E402
from support.scenes import three_components  # noqa: E402
from unweave.core import load, load_result  # noqa: E402
from unweave.core.data import limits  # noqa: E402
from unweave.core.separation.subspace import passes  # noqa: E402

JOBS = '[[job]]\nfiles = "obs.fits"\nn = 2\nerrors = 20\nseed = [0, 1, 2]\n'


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with closing(Servers(tmp_path_factory.mktemp("cluster"))) as started:
        yield started


@pytest.fixture
def client(servers):
    """A bystander, which sees what the scheduler was given."""
    with distributed.Client(servers.keep(2).address, set_as_default=False) as watching:
        yield watching


def tasks_seen(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


def assert_identical(first, second, *more):
    first, second = load_result(first), load_result(second)
    assert first.components == second.components
    for name in ("spectra", "maps", "denoised_maps", *more):
        assert getattr(first, name) is not None
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


def test_a_batch_loses_a_worker_and_nothing_else(unweave, servers, client):
    Path("jobs.toml").write_text(JOBS)
    pids, killed = client.run(os.getpid), []

    def kill_a_busy_worker():
        # Both have a task once the shared values are in place and the jobs have begun.
        busy = wait_for(lambda: all((now := client.processing()).values()) and now)
        killed.append(pids[next(iter(busy))])
        servers.kill(killed[0])

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    unweave(f"batch jobs.toml --scheduler {servers.address} -o cluster")
    killer.join()
    assert killed
    unweave("batch jobs.toml --workers 1 -o serial")
    for seed in range(3):
        assert_identical(f"cluster/obs_seed-{seed}.fits", f"serial/obs_seed-{seed}.fits", "maps_error")


def test_error_bars_do_not_depend_on_the_workers(unweave, servers, client):
    before = tasks_seen(client)
    unweave(f"separate obs.fits -n 2 --errors 20 --scheduler {servers.address} -o two.fits")
    assert tasks_seen(client) >= before + 20
    unweave(f"rerun two.fits --scheduler {servers.keep(1).address} -o one.fits")
    assert tasks_seen(client) >= before + 40
    unweave("rerun two.fits --workers 1 -o none.fits")
    for other in ("one.fits", "none.fits"):
        assert_identical("two.fits", other, "maps_error", "spectra_error")


def test_a_big_cube_does_not_depend_on_the_workers(unweave, servers, client, here, monkeypatch):
    scene = three_components(0)
    write_cube(here / "big.fits", scene.cube.astype(np.float32))
    monkeypatch.setattr(passes, "PART_VOXELS", scene.cube.size // 5)
    before = tasks_seen(client)
    unweave(f"separate big.fits -n 3 --scheduler {servers.address} -o memory.fits")
    assert tasks_seen(client) == before, "a cube in memory is not worth sending"

    monkeypatch.setattr(limits, "HELD_BYTES", 0)
    assert load("big.fits").on_disk
    unweave(f"separate big.fits -n 3 --scheduler {servers.address} -o two.fits")
    assert tasks_seen(client) >= before + 5
    unweave("separate big.fits -n 3 --workers 1 -o none.fits")
    assert_identical("two.fits", "none.fits")


def test_local_workers_train_a_model_once(unweave, here, monkeypatch):
    # Each training process imports this, and leaves a mark.
    (here / "site").mkdir()
    mark = f"import sys\nif 'learning.worker' in str(sys.orig_argv): open({str(here / 'marks')!r}, 'a').write('x')"
    (here / "site/sitecustomize.py").write_text(mark)
    monkeypatch.setenv("PYTHONPATH", str(here / "site"))
    monkeypatch.setenv("UNWEAVE_HOME", str(here / "home"))
    Path("jobs.toml").write_text('[[job]]\nfiles = "obs.fits"\nn = 2\nmodel = "powerlaw"\nseed = [0, 1]')
    assert "2 done" in unweave("batch jobs.toml --workers 2").out
    assert (here / "marks").read_text() == "x"


@pytest.mark.skipif(os.name == "nt", reason="sends Ctrl-C as a terminal does, to a process group")
def test_ctrl_c_stops_local_workers_without_a_trace(here):
    Path("jobs.toml").write_text(f'[[job]]\nfiles = "obs.fits"\nn = 2\nseed = {list(range(100))}')
    (here / "scratch").mkdir()
    # A test run in the background hands down an order to ignore Ctrl-C.
    code = "import signal; signal.signal(2, signal.default_int_handler); import unweave.app.cli.main as m; m.main()"
    with subprocess.Popen(
        [sys.executable, "-c", code, "batch", "jobs.toml", "--workers", "2"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(here / "scratch")},
        start_new_session=True,
    ) as batch:
        assert "done" in batch.stdout.readline()
        os.killpg(batch.pid, signal.SIGINT)
        _, errors = batch.communicate()  # This waits for the workers too, which hold the pipes.
    assert batch.returncode == 130
    assert [line for line in errors.splitlines() if not line.startswith("Warning: obs_seed")] == ["Interrupted."]
    assert list((here / "scratch").iterdir()) == []
    assert '"waiting"' in Path("jobs-results/summary.csv").read_text()


def test_workers_and_a_scheduler_exclude_each_other(refused, servers):
    assert "Give one" in refused(f"separate obs.fits -n 2 -o r.fits --workers 2 --scheduler {servers.address}")
