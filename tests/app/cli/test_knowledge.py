from pathlib import Path

import numpy as np

from unweave.core import load_result

RUN = "separate obs.fits --arf obs.arf --rmf obs.rmf -n 2 -q"
LEFT = "image; box(5,10,20,100)\n"


def test_the_flags_are_kept_replaced_and_repeated_without_the_region_file(unweave, here):
    (here / "left.reg").write_text(LEFT)
    unweave(f"{RUN} --model powerlaw --model powerlaw --tie nh --support 1=left.reg -o a.fits")
    (here / "left.reg").unlink()
    unweave("rerun a.fits -o b.fits")
    unweave("separate --start a.fits --assign 0=free --smooth 0 -o c.fits")
    unweave("separate --start c.fits --support none --smooth none -o d.fits")
    a, b, c, d = (load_result(f"{name}.fits") for name in "abcd")
    np.testing.assert_array_equal(a.maps, b.maps)
    assert a.components[0].parameters[1].value == a.components[1].parameters[1].value
    assert not c.maps[1][:, 15:].any() and (c.recipe.knowledge.smooth, c.recipe.knowledge.tie) == ((0,), ())
    assert not d.recipe.knowledge


def test_a_batch_reads_its_regions_from_its_own_folder(unweave, here):
    Path("jobs").mkdir()
    Path("jobs/left.reg").write_text(LEFT)
    lines = ["version = 2", "[[job]]", 'name = "a"', 'files = "../obs.fits"', "n = 2", "smooth = 0"]
    Path("jobs/all.toml").write_text("\n".join([*lines, 'support = {1 = "left.reg"}']))
    unweave("batch jobs/all.toml -o out --workers 1")
    knowledge = load_result(next(Path("out").rglob("a.fits"))).recipe.knowledge
    assert (knowledge.support, knowledge.smooth) == ({1: LEFT}, (0,))


def test_a_support_needs_its_component(refused):
    assert "--support 1=shell.reg" in refused(f"{RUN} -o a.fits --support left.reg")
