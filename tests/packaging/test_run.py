"""run.py in a copy of its folder, with pip and venv replaced so that nothing is downloaded."""

import ast
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

ROOT = Path(__file__).parents[2]


class Launched(Exception):
    pass


def checkout(folder):
    (folder / "tests" / "benchmarks").mkdir(parents=True)
    (folder / "tests" / "benchmarks" / "speed.py").touch()
    (folder / "packaging").mkdir()
    for name in ("pyproject.toml", "packaging/run.py", "packaging/constraints.txt"):
        shutil.copy(ROOT / name, folder / name)
    return folder


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "caller").mkdir()
    monkeypatch.chdir(tmp_path / "caller")
    return checkout(tmp_path / "my project")


def run(project, *arguments, pip=lambda: True):
    """The steps of set-up that were taken, and the command and folder that were launched."""
    spec = importlib.util.spec_from_file_location("run", project / "packaging" / "run.py")
    script = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(script)
    steps = []

    def succeeds(command):
        steps.append(command[2])
        if "--constraint" in command:
            shutil.copy(project / command[command.index("--constraint") + 1], project / "given-to-pip.txt")
        made = Path(script.PYTHON if command[2] == "venv" else script.UNWEAVE)
        made.parent.mkdir(exist_ok=True)
        made.touch()
        return command[2] == "venv" or pip()

    def launch(command):
        raise Launched([Path(command[0]).stem, *command[1:]], Path.cwd())

    script.succeeds = succeeds
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Launched) as launched:
        patch.chdir(Path.cwd())
        patch.setattr(os, "execve", lambda _, command, __: launch(command))
        patch.setattr(script.signal, "signal", lambda *_: None)
        patch.setattr(subprocess, "call", lambda command, env: launch(command))
        script.main(list(arguments))
    return steps, *launched.value.args


def test_it_sets_up_once_and_again_when_the_pins_change(project):
    assert run(project, "demo")[0] == ["venv", "pip"]
    assert run(project, "demo")[0] == []
    (project / "packaging" / "constraints.txt").write_text("numpy==2.0.0")
    assert run(project, "demo")[0] == ["pip"]


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(("pip", "status"), [(interrupt, 130), (lambda: False, 1)])
def test_an_unfinished_set_up_starts_afresh(project, pip, status, capsys):
    with pytest.raises(SystemExit) as stopped:
        run(project, "demo", pip=pip)
    assert stopped.value.code == status
    assert "Run the same command" in capsys.readouterr().err
    (project / ".venv" / "half-installed").mkdir()
    assert run(project, "demo")[0] == ["venv", "pip"]
    assert not (project / ".venv" / "half-installed").exists()


def test_a_moved_project_is_set_up_afresh(project):
    run(project, "demo")
    assert run(project.rename(project.with_name("moved")), "demo")[0] == ["venv", "pip"]


def test_somebody_elses_environment_is_not_emptied(project):
    run(project, "demo")
    (project / ".venv" / "unweave-stamp").rename(project / ".venv" / "mine")
    assert run(project, "demo")[0] == ["pip"]
    assert (project / ".venv" / "mine").exists()


def test_paths_stay_relative_to_the_caller(project):
    here = Path.cwd()
    (here / "test_mine.py").touch()
    assert run(project, "info", "obs.fits")[1:] == (["unweave", "info", "obs.fits"], here)
    assert run(project)[1:] == (["unweave"], here)
    _, command, folder = run(project, "test", "-k", "x", "test_mine.py::test_x")
    assert (command[-4:], folder) == (["pytest", "-k", "x", str(here / "test_mine.py::test_x")], project)
    assert run(project, "benchmark", "speed")[1:] == (["python", "-m", "benchmarks.speed"], project / "tests")
    assert run(project, "docs", "site")[1][-3:] == ["--fresh-env", "docs", str(here / "site")]


def test_an_unknown_benchmark_lists_the_known_before_any_set_up(project, capsys):
    with pytest.raises(SystemExit):
        run(project, "benchmark", "sped")
    assert capsys.readouterr().err == "Name one of the benchmarks: speed.\n"
    assert not (project / ".venv").exists()


def test_an_old_python_is_told_so(project, monkeypatch, capsys):
    tree = ast.parse((project / "packaging" / "run.py").read_text(), feature_version=(3, 4))
    imported = {alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names}
    assert imported <= sys.stdlib_module_names
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(sys, "version_info", (3, 9, 2))
        run(project, "demo")
    assert "needs Python 3.11 or newer, and this is Python 3.9" in capsys.readouterr().err


def pretend(patch, system, machine, version, python=(3, 12)):
    patch.setattr(sys, "version_info", (*python, 0))
    patch.setattr(platform, "system", lambda: system)
    patch.setattr(platform, "machine", lambda: machine)
    patch.setattr(platform, "libc_ver", lambda: ("glibc" if version else "", version))
    patch.setattr(platform, "mac_ver", lambda: (version, ("", "", ""), machine))


@pytest.mark.parametrize(
    ("system", "changed"),
    [
        (("Linux", "x86_64", "2.34"), {}),
        (("Linux", "x86_64", "2.28"), {"PyQt6": "6.9.1", "PyQt6-Qt6": "6.9.2"}),
        (("Linux", "aarch64", "2.36"), {"PyQt6": "6.7.1", "PyQt6-Qt6": "6.7.3"}),
        (("Linux", "aarch64", "2.39"), {}),
        (("Darwin", "arm64", "13.6.1"), {"PyQt6": "6.9.1", "PyQt6-Qt6": "6.9.2", "torch": "2.11.0"}),
        (("Darwin", "arm64", "14.4"), {}),
        (("Windows", "AMD64", "", (3, 14)), {}),
    ],
)
def test_a_system_gets_allowed_versions_that_are_built_for_it(project, monkeypatch, system, changed):
    def lines(name):
        return (project / name).read_text().splitlines()

    with monkeypatch.context() as patch:
        pretend(patch, *system)
        run(project, "demo")
    given, pinned = lines("given-to-pip.txt"), lines("packaging/constraints.txt")
    assert dict(line.split("==") for line in given if line not in pinned and "==" in line) == changed
    assert len(given) == len(pinned)
    for needed in map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]):
        assert needed.name not in changed or changed[needed.name] in needed.specifier


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (("Linux", "x86_64", "2.36", (3, 15)), "Python 3.15 is too new"),
        (("Darwin", "x86_64", "15.1"), "Intel Macs"),
        (("Darwin", "arm64", "11.7"), "macOS 11.7"),
        (("Linux", "x86_64", "2.17"), "glibc 2.17"),
        (("Linux", "x86_64", ""), "without glibc"),
        (("Linux", "ppc64le", "2.36"), "ppc64le"),
    ],
)
def test_any_other_is_told_what_is_supported_before_anything_is_made(project, monkeypatch, capsys, system, cause):
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        pretend(patch, *system)
        run(project, "demo")
    [message] = capsys.readouterr().err.splitlines()
    assert cause in message
    assert "Python 3.11 to 3.14" in message
    assert not list(project.glob(".venv*"))


def test_pip_allows_the_same_pythons():
    allowed = SpecifierSet(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"])
    assert [minor for minor in range(9, 17) if f"3.{minor}.1" in allowed] == [11, 12, 13, 14]
