import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from support.observations import VALUES, write_cube
from unweave.app.cli import batch_job, batch_run, running
from unweave.core import load_result, parallel
from unweave.core.locks import alone
from unweave.core.products.batch_file import Job
from unweave.core.products.batch_folder import BatchFolder

SERIAL = "batch jobs.toml --workers 1"
THREE = '[defaults]\nfiles = "obs.fits"\nn = 2\n' + "".join(f'[[job]]\nname = "{name}"\n' for name in "abc")


def write(text):
    Path("jobs.toml").write_text(text, "utf-8")


def summary(folder="jobs-results"):
    return Table.read(f"{folder}/summary.ecsv", encoding="utf-8")


def statuses(folder="jobs-results"):
    return {row["job"]: row["status"] for row in summary(folder)}


@pytest.fixture
def ran(monkeypatch):
    """Gives the jobs that were run since it was last asked."""
    names = []
    monkeypatch.setattr(batch_run, "run_task", lambda task: names.append(task.name) or batch_job.run_task(task))
    return lambda: [names.pop(0) for _ in list(names)]


def test_a_job_is_the_same_as_its_command_from_whatever_folder(unweave, here, monkeypatch):
    (here / "left.reg").write_text("image\nbox(20,20,36,36,0)\n")
    unweave("train --family powerlaw --like obs.fits --arf obs.arf --rmf obs.rmf -o nebula.model")
    options = "-n 2 --arf obs.arf --rmf obs.rmf --model nebula.model --region left.reg --no-give-way --errors 20"
    unweave(f"separate obs.fits {options} --name 1==Knöt --workers 1 -o alone.fits")
    write("""
        version = 2
        [[job]]
        files = "obs.fits"
        n = 2
        arf = "obs.arf"
        rmf = "obs.rmf"
        model = "nebula.model"
        region = "left.reg"
        give_way = false
        errors = 20
        names = {1 = "=Knöt"}
    """)
    monkeypatch.chdir(here.parent)
    unweave("batch work/jobs.toml")
    expected, found = load_result(here / "alone.fits"), load_result(here / "jobs-results/obs.fits")
    assert found.recipe.settings == expected.recipe.settings
    np.testing.assert_allclose(found.maps, expected.maps, atol=1e-4 * np.nanmax(expected.maps))

    table, index = summary(here / "jobs-results"), found.components[0].parameters[0]
    assert list(table["name"]) == [found.components[0].name, "=Knöt"]
    np.testing.assert_allclose(table["flux"], np.nansum(found.maps, axis=(1, 2)), rtol=1e-5)
    assert list(table["flux_error"]) == [component.flux_error for component in found.components]
    assert (table["photon_index"][0], table["photon_index_error"][0]) == (index.value, index.error)
    assert table["photon_index"].mask.tolist() == [False, True]
    with (here / "jobs-results/summary.csv").open(encoding="utf-8") as file:
        assert list(csv.DictReader(file))[1]["name"] == "'=Knöt"


def test_bad_jobs_do_not_stop_the_rest(unweave, here):
    (here / "torn.fits").write_bytes((here / "obs.fits").read_bytes()[:4000])
    bad = {'files = "gone.fits"': "no file", 'files = "torn.fits"': "truncated", "n = 99": "99"}
    bad |= {'model = "powrlaw"': "Did you mean powerlaw", 'method = "best"': "sgmca", "pixle = 3": "Did you mean pixel"}
    bad |= {"seed = 1.5": "must be a whole number"}
    write(THREE.replace("[[job]]", "".join(f"[[job]]\n{line}\n" for line in bad) + "[[job]]", 1))
    outcome = unweave(SERIAL, status=1)
    rows = summary()
    for row, words in zip(rows, bad.values(), strict=False):
        assert row["status"] == "failed"
        assert words in row["message"]
        assert row["message"] in outcome.err
    assert [(row["job"], row["status"]) for row in rows[len(bad) :: 2]] == [(name, "done") for name in "abc"]
    assert "3 done (0 from an earlier run), 7 failed" in outcome.out


def test_a_fault_in_one_job_is_reported_as_such(unweave, monkeypatch):
    write(THREE)
    calls = iter([lambda result: 1 / 0, *[batch_job.component_rows] * 2])
    monkeypatch.setattr(batch_job, "component_rows", lambda result: next(calls)(result))
    assert "ZeroDivisionError" in unweave(SERIAL, status=1).err
    assert statuses() == {"a": "failed", "b": "done", "c": "done"}


def test_an_interrupted_batch_resumes(unweave, ran, monkeypatch):
    write(THREE)
    run_task = batch_run.run_task

    def interrupted(task):
        if task.name == "b":
            raise KeyboardInterrupt
        return run_task(task)

    with monkeypatch.context() as patch:
        patch.setattr(batch_run, "run_task", interrupted)
        unweave(SERIAL, status=130)
    assert (ran(), statuses()) == (["a"], {"a": "done", "b": "waiting", "c": "waiting"})
    unweave(SERIAL)
    assert (ran(), statuses()) == (["b", "c"], dict.fromkeys("abc", "done"))


def test_only_what_changed_is_run_again(unweave, ran, here, monkeypatch):
    (here / "part.reg").write_text("image\ncircle(24,20,19)\n")
    write(THREE + 'region = "part.reg"')
    unweave(SERIAL)
    before = ran(), Path("jobs-results/summary.csv").read_bytes()
    unweave(SERIAL)
    assert (before[0], ran()) == (["a", "b", "c"], [])
    assert Path("jobs-results/summary.csv").read_bytes() == before[1]

    monkeypatch.chdir(here.rename(here.with_name("moved")))
    Path("part.reg").write_text("image\ncircle(24,20,18)\n")
    write(THREE.replace('"a"', '"a"\nseed = 1') + 'region = "part.reg"')
    unweave(SERIAL)
    assert ran() == ["a", "c"]
    Path("jobs-results/b.fits").unlink()
    Path("jobs-results/.batch/c.json").write_text("{")
    unweave(SERIAL)
    assert ran() == ["b", "c"]
    os.utime("obs.fits", (1, 1))
    unweave(SERIAL)
    assert ran() == ["a", "b", "c"]


@pytest.mark.parametrize("mistake", ["n = 99", "pixle = 3"])
def test_an_outdated_result_is_set_aside_even_if_its_job_now_fails(unweave, mistake):
    write(THREE)
    unweave(SERIAL)
    old = Path("jobs-results/c.fits").read_bytes()
    write(THREE + mistake)
    unweave(SERIAL, status=1)
    assert not Path("jobs-results/c.fits").exists()
    assert Path("jobs-results/previous/c.fits").read_bytes() == old


def test_a_job_that_continues_another_waits_for_it(unweave, ran):
    jobs = '[[job]]\nname = "b"\nstart = "jobs-results/a.fits"\nassign = {0 = "fixed"}\n'
    jobs += '[[job]]\nname = "a"\nfiles = "obs.fits"\nn = 2\n'
    for text, expected in ((jobs, ["a", "b"]), (jobs, []), (jobs + "seed = 1", ["a", "b"])):
        write(text)
        unweave(SERIAL)
        assert ran() == expected
    assert load_result("jobs-results/b.fits").components[0].fixed


def test_a_continuing_job_warns_of_other_data_and_of_another_folder(unweave):
    shutil.copy("obs.fits", "other.fits")
    jobs = '[defaults]\nfiles = "other.fits"\nn = 2\n[[job]]\nname = "b"\nstart = "jobs-results/a.fits"\n'
    jobs += '[[job]]\nname = "c"\nfiles = []\nstart = "jobs-results/a.fits"\n'
    write(jobs + '[[job]]\nname = "a"\nfiles = "obs.fits"')
    said = unweave(SERIAL).err
    assert "not the result" not in said
    assert said.count("from [defaults]") == 1
    assert "other.fits, from [defaults]" in summary()["message"][0]
    parent, child = (load_result(f"jobs-results/{name}.fits") for name in "ac")
    assert child.recipe.source == parent.recipe.source
    for _ in range(2):
        assert "not the result of this batch's job a" in unweave(f"{SERIAL} -o v2").err
        assert "not the result of this batch's job a" in summary("v2")["message"][0]


@pytest.mark.parametrize("mistake", ["n = 99", "pixle = 3"])
def test_a_job_says_that_its_parent_failed(unweave, mistake):
    jobs = "".join(f'[[job]]\nname = "{job}"\nstart = "jobs-results/{parent}.fits"\n' for job, parent in ("cb", "ba"))
    write(f'{jobs}[[job]]\nname = "a"\nfiles = "obs.fits"\n{mistake}')
    unweave(SERIAL, status=1)
    for parent, message in zip("ba", summary()["message"][:2], strict=True):
        assert f"job {parent}," in message and "failed" in message


def test_inputs_and_strangers_are_not_overwritten(unweave, refused, here):
    write(THREE.replace('"a"', '"obs"'))
    shutil.copy("obs.arf", "b.fits")
    before = [Path(name).read_bytes() for name in ("obs.fits", "b.fits")]
    Path("summary.csv").write_text("mine")
    assert "summary.csv already exists" in refused(f"{SERIAL} -o .")
    Path("summary.csv").unlink()
    unweave(f"{SERIAL} -o .", status=1)
    assert statuses(".") == {"obs": "failed", "b": "failed", "c": "done"}
    assert [Path(name).read_bytes() for name in ("obs.fits", "b.fits")] == before
    assert "one of the inputs" in unweave(f"{SERIAL} -o . --overwrite", status=1).err
    assert statuses(".") == {"obs": "failed", "b": "done", "c": "done"}
    assert Path("obs.fits").read_bytes() == before[0]


def test_two_batches_cannot_share_a_folder(unweave, here):
    write(THREE)
    with alone(here / "jobs-results/.batch/lock", pytest.fail):
        assert "Another batch" in unweave(SERIAL, status=2).err


def test_without_dask_the_jobs_run_in_turn(unweave, refused, monkeypatch):
    monkeypatch.setattr(parallel, "find_spec", lambda name: None)
    write(THREE)
    assert "unweave[dask]" in refused("batch jobs.toml --workers 2")
    assert "unweave[dask]" in refused("batch jobs.toml --scheduler tcp://127.0.0.1:1")
    assert "one after another" in unweave("batch jobs.toml").out
    assert statuses() == dict.fromkeys("abc", "done")


def test_the_summary_says_which_job_lacks_a_component(unweave):
    write('[[job]]\nfiles = "obs.fits"\nn = [1, 2]\n')
    unweave(SERIAL)
    verdicts = {row["components"]: row["verdict"] for row in summary()}
    assert "missing" in verdicts[1] and "2 components" in verdicts[1]
    assert "like noise" in verdicts[2]


def test_a_moved_result_finds_its_observation_and_not_its_namesake(unweave, here, monkeypatch):
    write('[[job]]\nfiles = "obs.fits"\nn = 2\n')
    unweave(SERIAL)
    monkeypatch.chdir(here.rename(here.with_name("moved")))
    unweave("rerun jobs-results/obs.fits -o again.fits")
    again = load_result("again.fits")
    assert again.recipe.source.files == (str(Path("obs.fits").resolve()),)
    np.testing.assert_allclose(again.maps, load_result("jobs-results/obs.fits").maps, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("mishap", ["typo", "missing input"])
def test_results_come_back_when_a_mishap_is_mended(unweave, ran, here, mishap):
    jobs = '[[job]]\nname = "b"\nstart = "jobs-results/a.fits"\n[[job]]\nname = "a"\nfiles = "obs.fits"\nn = 2\n'
    write(jobs)
    unweave(SERIAL)
    before = Path("jobs-results/summary.csv").read_bytes()
    if mishap == "typo":
        write(jobs + "pixle = 3")
    else:
        Path("obs.fits").rename("away.fits")
    for _ in range(2):
        unweave(SERIAL, status=1)
    assert statuses() == {"a": "failed", "b": "failed"}
    ran()
    write(jobs)
    if mishap != "typo":
        Path("away.fits").rename("obs.fits")
    unweave(SERIAL)
    assert ran() == []
    assert Path("jobs-results/summary.csv").read_bytes() == before
    assert len(load_result("jobs-results/b.fits").components) == 2


@pytest.mark.parametrize("look_seconds", [0, 1e9])
def test_a_job_whose_batch_has_ended_stops_and_writes_nothing(here, monkeypatch, look_seconds):
    folder, judged = BatchFolder(here / "out"), []
    with folder.opened(overwrite=False):
        task = batch_job.plan(Job("a", {"files": ("obs.fits",), "n": "2"}), here, folder)
    monkeypatch.setattr(batch_job, "_LOOK_SECONDS", look_seconds)
    monkeypatch.setattr(running, "with_verdict", lambda cube, result, progress: judged.append(True) or result)
    assert batch_job.run_task(task).message == "Its batch has ended."
    assert bool(judged) == bool(look_seconds)
    assert [path.name for path in folder.path.iterdir()] == [".batch"]


def test_a_windows_path_in_double_quotes_is_explained(unweave):
    write('[[job]]\nfiles = "data\\new.fits"\nn = 2\n')
    assert "Write paths with /" in unweave(SERIAL, status=1).err


def test_what_overrules_a_file_reaches_the_recipe(unweave):
    values = np.random.default_rng(0).normal(VALUES, 1)
    write_cube(Path("cube.fits"), values, *(fits.ImageHDU(2 + 0 * values, name=name) for name in ("ERR", "DQ")))
    keys = 'medium = "air"\nbeam = 3.6\nunit = "K"\nnoise_kind = "variance"\nmask_bits = -3\nexposure = 90'
    write(f'[[job]]\nname = "a"\nfiles = "cube.fits"\nn = 1\n{keys}')
    unweave(SERIAL)
    result = load_result("jobs-results/a.fits")
    assert (result.spectral.kind, result.unit, result.observation.exposure) == ("air wavelength", "K", 90)
    chosen = result.recipe.source.preparation
    assert (chosen.beam, chosen.noise_kind, chosen.mask_bits) == ("3.6", "variance", "-3")
