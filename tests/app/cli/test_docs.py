"""The examples of the manual, run in order in a folder that holds the files they name."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer

import unweave.core
from unweave.app.cli.main import build_app, run

DOCS = Path(__file__).parents[3] / "docs"


@pytest.mark.parametrize(
    "page", ["commands.md", "python.md", "files.md", "batch.md", "figures.md", "measure.md", "fluxes.md"]
)
def test_the_examples_run(page, here):
    (here / "knots.reg").write_text("image\ncircle(21,21,8)\n")
    (here / "stars.csv").write_text("x,y\n40,18\n")
    energy = np.arange(0.625, 8, 0.25)
    lines = np.exp(-0.5 * ((energy - np.linspace(1.5, 3, 60)[:, None]) / 0.25) ** 2)
    np.savetxt(here / "lines.csv", lines, delimiter=",")

    blocks = re.findall(
        r"^```(console|python|json|toml) ?(\S*)\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.M | re.S
    )
    assert len(blocks) > 1
    variables = {}
    for language, name, text in blocks:
        if language in ("json", "toml"):
            (here / name).write_text(text, "utf-8")
        elif language == "python":
            exec(text, variables)
        else:
            for line in re.findall(r"^\$ unweave (.*)", text.replace("\\\n", ""), re.M):
                assert run(shlex.split(line, comments=True)) == 0, line


def test_every_command_and_flag_is_in_the_manual():
    words = set(re.findall(r"[\w-]+", (DOCS / "commands.md").read_text("utf-8")))
    for name, command in typer.main.get_command(build_app()).commands.items():
        flags = [parameter.opts for parameter in command.params if parameter.opts[0].startswith("-")]
        assert name in words
        assert [spellings for spellings in flags if not words & set(spellings)] == []


def test_every_public_function_is_in_the_manual():
    words = {word for page in DOCS.glob("*.md") for word in re.findall(r"\w+", page.read_text("utf-8"))}
    assert {name for name in unweave.core.__all__ if name.islower()} <= words
