import shlex
from pathlib import Path

import numpy as np
import pytest

from unweave.core import load_result
from unweave.core.products.scripts import as_command, as_python

RUN = "separate obs.fits --arf obs.arf --rmf obs.rmf -n 2 --model powerlaw"


def test_a_map_is_made_repeated_drawn_and_dropped(unweave, here):
    assert "photon_index is mapped in" in unweave(f"{RUN} --vary 0=photon_index --all-notes -o a.fits").out
    result = load_result("a.fits")
    unweave("rerun a.fits -o b.fits")
    unweave("", *shlex.split(as_command(result, Path("recipe.json")).text)[1:])
    exec(as_python(result, Path("recipe.json")).text, names := {})
    for again in (load_result("b.fits"), load_result("result.fits"), names["result"]):
        np.testing.assert_array_equal(again.parameter_maps[0].values, result.parameter_maps[0].values)
    unweave("figure a.fits --layout parameters -o maps.png")
    assert (here / "maps.png").stat().st_size > 10_000
    unweave("separate --start a.fits --vary none -o c.fits")
    assert not load_result("c.fits").parameter_maps


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("photon_index", "index first"),
        ("0=", "index first"),
        ("1=kt", "Component 1 is free"),
        ("0=kt", "photon_index, nh"),
    ],
)
def test_bad_requests(refused, text, words):
    assert words in refused(f"{RUN} -q -o a.fits --vary", text)
