"""Writers that race, are interrupted or are killed, at every step of their renaming."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from unweave.core import staging
from unweave.core.atomic import replacing, replacing_together
from unweave.core.errors import InputError

NAMES = ("a.fits", "b.fits", "c.csv")
EARLIER = {"a.fits": "old", "c.csv": "old"}
LATER = dict.fromkeys(NAMES, "new")


@pytest.fixture(params=["hard links", "no hard links"])
def disk(request, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", refuse)


def write(folder, text, names=NAMES, *, overwrite=True, meanwhile=lambda: None):
    with replacing_together([folder / name for name in names], overwrite=overwrite) as scratches:
        for scratch in scratches:
            scratch.write_text(text)
        meanwhile()


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def with_earlier_files(folder):
    folder.mkdir()
    write(folder, "old", EARLIER)
    return folder


def stop_after(patch, step, stop):
    """Call `stop` after so many changes to the names in a folder."""
    steps = count(1)

    def watched(change):
        def changed(*arguments, **options):
            change(*arguments, **options)
            if next(steps) == step:
                stop()

        return changed

    for name in ("link", "rename", "replace"):
        patch.setattr(os, name, watched(getattr(os, name)))


@pytest.mark.parametrize("names", [NAMES[:1], NAMES])
def test_of_writers_that_want_the_same_new_names_one_succeeds(disk, tmp_path, monkeypatch, names):
    monkeypatch.setattr("unweave.core.atomic.check_writable", lambda *_, **__: None)  # All look at the same moment.
    together = threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        tries = {
            text: pool.submit(write, tmp_path, text, names, overwrite=False, meanwhile=together.wait) for text in "wxyz"
        }
    [winner] = [text for text, done in tries.items() if done.exception() is None]
    assert all("already exists" in str(done.exception()) for text, done in tries.items() if text != winner)
    assert contents(tmp_path) == dict.fromkeys(names, winner)


def test_writers_that_overwrite_at_once_do_not_mix_their_files(tmp_path):
    names, together = [f"{number}.fits" for number in range(40)], threading.Barrier(3)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda text: write(tmp_path, text, names, meanwhile=together.wait), "xyz"))
    assert contents(tmp_path) in [dict.fromkeys(names, text) for text in "xyz"]


def test_an_interruption_of_the_renaming_puts_the_earlier_files_back(disk, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    for step in range(1, len(EARLIER) + len(LATER) + 2):
        folder = with_earlier_files(tmp_path / str(step))
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            stop_after(patch, step, interrupt)
            write(folder, "new")
        assert contents(folder) == EARLIER, step


def test_a_file_that_cannot_be_replaced_leaves_all_as_they_were(tmp_path, monkeypatch):
    def held_by_a_spreadsheet(source, target, replace=os.replace):
        if source == folder / "c.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        replace(source, target)

    folder = with_earlier_files(tmp_path / "out")
    monkeypatch.setattr(os, "replace", held_by_a_spreadsheet)
    with pytest.raises(InputError, match="Permission denied"):
        write(folder, "new")
    assert contents(folder) == EARLIER


def killed(folder, step):
    """Write in a process that dies without a word: after a step of the renaming, or with 0 before the first."""
    if (child := os.fork()) == 0:
        try:
            stop_after(pytest.MonkeyPatch(), step, lambda: os._exit(9))
            write(folder, "new", meanwhile=lambda: step or os._exit(9))
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9


forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@forks
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_next_writer_mends_what_a_killed_one_left(disk, tmp_path):
    for step in range(len(EARLIER) + len(LATER) + 2):
        killed(folder := with_earlier_files(tmp_path / str(step)), step)
        assert {"old", "new"} - set(contents(folder).values()), "Files of two runs stand side by side"
        write(folder, "other", ["other"])
        assert contents(folder) == (EARLIER if step <= len(EARLIER) else LATER) | {"other": "other"}, step


@forks
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_what_another_machine_left_is_cleared_only_when_old(tmp_path, monkeypatch):
    killed(tmp_path, 0)
    [left] = tmp_path.iterdir()
    monkeypatch.setattr(staging.platform, "node", lambda: "another")
    write(tmp_path, "new")
    assert left.exists()
    os.utime(left, (0, 0))
    write(tmp_path, "new")
    assert contents(tmp_path) == LATER


def test_a_living_writer_and_the_users_hidden_files_are_left_alone(tmp_path):
    (tmp_path / ".unweave-notes").write_text("mine")
    with replacing(tmp_path / "slow", overwrite=False) as scratch:
        scratch.write_text("slow")
        write(tmp_path, "new")
    assert contents(tmp_path) == LATER | {"slow": "slow", ".unweave-notes": "mine"}
