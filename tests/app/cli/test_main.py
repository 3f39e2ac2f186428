import os
import re
import signal
import subprocess
import sys
import time
from typing import get_args

import pytest
from astropy.coordinates import SkyCoord

from unweave.app.cli import display, options, running
from unweave.app.cli.main import COMMANDS
from unweave.core.data.preparation import Preparation
from unweave.core.products.result_file import load_result
from unweave.core.separation.recipe import Settings

UNWEAVE = [sys.executable, "-P", "-m", "unweave.app.cli"]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux can lack a display or Qt's libraries")


def imported_by(*arguments):
    code = "import sys; from unweave.app.cli.main import run; assert run(sys.argv[1:]) == 0; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-P", "-c", code, *arguments], capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


def choices(annotation):
    return [annotation] if isinstance(annotation, str) else [c for part in get_args(annotation) for c in choices(part)]


def test_help_imports_nothing_heavy():
    assert not imported_by("separate", "--help") & {"numpy", "astropy", "PyQt6", "torch"}


def test_a_separation_imports_neither_qt_nor_torch(here):
    modules = imported_by("separate", "obs.fits", "-n", "2", "-o", "r.fits")
    assert "astropy" in modules
    assert not modules & {"PyQt6", "torch", "matplotlib.figure"}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(unweave, name):
    assert f"Usage: unweave {name}" in unweave(f"{name} --help").out
    assert name in unweave("-h").out


def test_the_version(unweave):
    assert re.fullmatch(r"unweave \d+\.\d+.*\n", unweave("--version").out)


@pytest.mark.parametrize(("group", "model"), [(options.PREPARATION, Preparation), (options.SETTINGS, Settings)])
def test_every_field_has_its_flag_with_the_same_choices(group, model):
    fields = {{"refine": "quick"}.get(name, name): field for name, field in model.model_fields.items()}
    assert set(group) == set(fields)
    for name, field in fields.items():
        assert choices(get_args(group[name])[0]) == choices(field.annotation)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("seperate obs.fits", "Did you mean `unweave separate`"),
        ("absent.fits", "no file absent.fits"),
        ("--frobnicate", "--frobnicate"),
        ("separate obs.fits -n 2", "--output"),
        ("separate obs.fits -n two -o r.fits", "whole number or auto"),
        ("separate obs.fits -n 2 --noise pink -o r.fits", "poisson"),
        ("separate obs.fits -n 2 --bnad 1:2 -o r.fits", "--band"),
        ("demo --screenshot a.jpg", ".png"),
        ("demo -o obs.fits", "already exists"),
    ],
)
def test_usage_errors_are_one_line(refused, line, message):
    assert message in refused(line)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no POSIX signals")
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupted_run_leaves_nothing(here, number, status, tmp_path):
    before = set(here.iterdir())
    command = [*UNWEAVE, "separate", "obs.fits", "-n", "2", "--model", "powerlaw", "-o", "r.fits"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"UNWEAVE_HOME": str(tmp_path / "empty"), "TMPDIR": str(here)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A job in the background ignores it.
    ) as process:
        while not list(here.glob("unweave-*/log")):  # Training has begun.
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == status
    assert set(here.iterdir()) == before


@pytest.fixture
def no_display(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)


@linux_only
def test_no_display_is_explained(refused, no_display):
    assert "no display" in refused("obs.fits")
    assert "no display" in refused("")


@linux_only
def test_missing_libraries_are_named_with_their_command(refused, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    monkeypatch.setattr(display, "_x_server_answers", lambda: True)
    monkeypatch.setattr(display, "_loads", lambda name: name not in ("libEGL.so.1", "libxcb-cursor.so.0"))
    monkeypatch.setattr(display.shutil, "which", lambda name: name == "apt-get")
    assert refused("").endswith("sudo apt-get install libegl1 libxcb-cursor0")


@linux_only
def test_the_demo_runs_without_a_display_and_keeps_an_earlier_one(unweave, here, no_display):
    (here / "unweave-demo.fits").write_text("earlier")
    out = unweave("demo").out
    assert str(here / "unweave-demo-2.fits") in out
    assert (here / "unweave-demo.fits").read_text() == "earlier"
    assert (here / "unweave-demo-2.png").read_bytes().startswith(b"\x89PNG")
    result = load_result("unweave-demo-2.fits")
    assert [component.model and component.model.name for component in result.components] == ["powerlaw", None]
    assert "photon_index" in out
    brightest = SkyCoord(result.points["ra"][0], result.points["dec"][0], unit="deg")
    assert brightest.separation(SkyCoord("15h13m55.6s", "-59d08m09s")).arcsec < 8  # the pulsar


@linux_only
def test_a_screenshot_needs_no_display(here, no_display):
    subprocess.run([*UNWEAVE, "demo", "--screenshot", "shot.png", "-o", "demo.fits"], check=True)
    assert (here / "shot.png").read_bytes().startswith(b"\x89PNG")
    assert (here / "demo.fits").read_bytes().startswith(b"SIMPLE")


def test_a_run_whose_output_is_taken_meanwhile_replaces_nothing_and_keeps_its_result(unweave, here, monkeypatch):
    def overtaken(*arguments, run_recipe=running.run_recipe):
        (here / "r.fits").write_text("another run's")
        return run_recipe(*arguments)

    monkeypatch.setattr(running, "run_recipe", overtaken)
    assert "r-2.fits" in unweave("separate obs.fits -n 2 -o r.fits -q", status=2).err
    assert (here / "r.fits").read_text() == "another run's"
    assert len(load_result(here / "r-2.fits").components) == 2
