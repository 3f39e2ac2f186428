"""The examples of the manual, run in order in a folder that holds the files they name."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from unweave.app.cli.main import run

DOCS = Path(__file__).parents[3] / "docs"
PAGES = ("commands", "python", "models", "fluxes", "measure", "figures", "files", "formats", "batch")


@pytest.mark.parametrize("page", [f"{name}.md" for name in PAGES])
def test_the_examples_run(page, here):
    (here / "knots.reg").write_text("image\ncircle(21,21,8)\n")
    (here / "stars.csv").write_text("x,y\n40,18\n")
    energy = np.arange(0.625, 8, 0.25)
    lines = np.exp(-0.5 * ((energy - np.linspace(1.5, 3, 60)[:, None]) / 0.25) ** 2)
    np.savetxt(here / "lines.csv", lines, delimiter=",")

    blocks = re.findall(
        r"^```(console|python|json|toml) ?(\S*)\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.M | re.S
    )
    assert blocks
    variables = {}
    for language, name, text in blocks:
        if language in ("json", "toml"):
            (here / name).write_text(text, "utf-8")
        elif language == "python":
            exec(text, variables)
        else:
            for line in re.findall(r"^\$ unweave (.*)", text.replace("\\\n", ""), re.M):
                assert run(shlex.split(line, comments=True)) == 0, line
