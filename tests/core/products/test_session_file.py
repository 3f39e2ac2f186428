import json
import subprocess
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from support.scenes import three_components
from unweave.core import InputError, separate
from unweave.core.data.preparation import Source
from unweave.core.products.session import Plan, Run, SavedSession, renamed
from unweave.core.products.session_file import is_session, load_session, save_session

# Saves a session of two runs, and stops for good once the first is in the archive.
HALF_A_SAVE = """
import sys, time
from dataclasses import replace
from pathlib import Path
from unweave.core.products import session_file

path = Path(sys.argv[1])
old, write, calls = session_file.load_session(path), session_file.save_result, []

def stalling(*arguments, **options):
    if calls:
        print("half way", flush=True)
        time.sleep(600)
    calls.append(write(*arguments, **options))

session_file.save_result = stalling
session_file.save_session(replace(old, runs=(*old.runs, replace(old.runs[0], number=2))), path, overwrite=True)
"""


@pytest.fixture(scope="module")
def session():
    rng = np.random.default_rng(0)
    cube = np.tensordot(rng.random((12, 2)), rng.random((2, 16, 16)) ** 8, 1) + rng.normal(0, 1e-3, (12, 16, 16))
    plan = Plan(run=1, count=2, names={1: {0: "=Hα"}}, assignments={1: {1: "fixed"}}, regions="image\ncircle(3,3,2)")
    return SavedSession(plan, (Run(1, separate(cube, 2)),), view={"page": "rgb"})


@pytest.fixture
def path(session, tmp_path):
    save_session(session, tmp_path / "work.unweave")
    return tmp_path / "work.unweave"


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(members["session.json"])
    change(index)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"session.json": json.dumps(index)}).items():
            archive.writestr(name, content)
    return path


def test_a_session_comes_back_whole_from_json_and_fits(session, path):
    back = load_session(path)
    assert (back.plan, back.view) == (session.plan, session.view)
    np.testing.assert_array_equal(back.runs[0].result.maps, session.runs[0].result.maps)
    with zipfile.ZipFile(path) as archive:
        assert archive.namelist() == ["session.json", "runs/1.fits"]
        assert json.loads(archive.read("session.json"))["version"] == 2
    assert is_session(path.rename(path.with_suffix(".zip")))


def test_a_file_name_that_is_not_utf8_is_kept(tmp_path):
    plan = Plan(source=Source(files=("caf\udce9.fits",)))
    save_session(SavedSession(plan), tmp_path / "work.unweave")
    assert load_session(tmp_path / "work.unweave").plan == plan


def test_nothing_is_overwritten_unasked(session, path):
    with pytest.raises(InputError, match="already exists"):
        save_session(session, path)


def test_a_kill_during_a_save_leaves_the_old_file(path):
    before = path.read_bytes()
    with subprocess.Popen([sys.executable, "-c", HALF_A_SAVE, path], stdout=subprocess.PIPE, text=True) as saver:
        said = saver.stdout.readline()
        saver.kill()
    assert said == "half way\n"
    assert path.read_bytes() == before
    assert len(load_session(path).runs) == 1


def test_a_newer_format_is_refused_as_such(path):
    with pytest.raises(InputError, match="newer Unweave"):
        load_session(rewritten(path, lambda index: index.update(version=3, novelty=True)))


@pytest.mark.parametrize(
    "change",
    [
        lambda index: index["plan"].update(run=5),
        lambda index: index["plan"].update(names={"1": {"9": "no such component"}}),
        lambda index: index["runs"][0].update(file="runs/absent.fits"),
        lambda index: index["runs"].append(index["runs"][0]),
        lambda index: index.pop("format"),
    ],
)
def test_an_inconsistent_index_is_refused(path, change):
    with pytest.raises(InputError, match="damaged"):
        load_session(rewritten(path, change))


def test_damage_anywhere_is_our_own_error_or_harmless(session, path):
    whole, rng = path.read_bytes(), np.random.default_rng(1)
    for length in (0, 10, len(whole) // 2, len(whole) - 5):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="damaged"):
            load_session(path)
    for place in (*rng.integers(len(whole), size=15), *range(len(whole) - 140, len(whole), 5)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
        try:
            back = load_session(path)
        except InputError:
            continue
        assert back.plan == session.plan
        np.testing.assert_array_equal(back.runs[0].result.maps, session.runs[0].result.maps)


def test_a_new_name_reaches_the_warnings():
    result = separate(three_components(1, shape=(24, 24)).cube, 2)
    warning = "Component 1 is not Component 10."
    result = replace(result, notes=(warning,), components=[c.changed(warnings=[warning]) for c in result.components])
    result = renamed(result, {1: r"\1 knots"})
    assert result.notes == result.components[1].warnings == (r"\1 knots is not Component 10.",)
