"""Notes in the terminal. Each piece of advice is followed by the very command that was printed."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from support.products import PHOTON_INDEX
from support.radio import line_result
from support.window import write_galaxy
from unweave.core import load_result
from unweave.core.analysis.advice import advice_in
from unweave.core.data.preparation import Source
from unweave.core.notes import Note

RUN = "separate obs.fits --arf obs.arf --rmf obs.rmf"


@pytest.fixture
def follow(unweave):
    """Run a line, then the command that it prints after `label`. The window's button makes the same recipe."""

    def both(line, label):
        (command,) = set(re.findall(rf"^    {label}[^:]*: unweave (.*) -o ", unweave(f"{line} -o r.fits").out, re.M))
        unweave("", *shlex.split(command), "-o", "next.fits")
        before, after = load_result("r.fits"), load_result("next.fits")
        advice = next(one for note in before.notes for one in advice_in(note, before) if one.label.startswith(label))
        meant = advice.recipe(before)
        assert (meant.source, meant.settings, meant.vary) == (
            after.recipe.source,
            after.recipe.settings,
            after.recipe.vary,
        )
        assert [c.model and c.model.family for c in meant.components] == [
            c.model and c.model.family for c in after.recipe.components
        ]
        return before, after

    return both


def verdict_of(result):
    return next(note for note in result.notes if note.code == "verdict")


def test_the_gravest_note_comes_first_and_routine_ones_wait_for_a_flag(unweave):
    brief, whole = (unweave(f"{RUN} -n 1 --quick --overwrite -o r.fits {flag}").out for flag in ("", "--all-notes"))
    notes = load_result("r.fits").notes
    assert brief.partition("Notes\n")[2].startswith(f"- {verdict_of(load_result('r.fits'))}")
    assert [note in brief for note in notes] == [not note.routine for note in notes]
    assert f"{sum(note.routine for note in notes)} routine notes" in brief
    assert all(note in whole for note in notes) and "routine" not in whole


def test_a_missing_component_is_added(follow):
    before, after = follow(f"{RUN} -n 1 --quick --name 0=Nebula", "Try 2 components")
    assert [one.name for one in after.components] == ["Nebula", "Component 1"]
    assert (verdict_of(before).facts["good"], verdict_of(after).facts["good"]) == (False, True)


def test_a_range_is_widened_at_the_end_that_holds_the_parameter(follow):
    before, after = follow(f"{RUN} -n 2 --quick --model powerlaw:nh=0,photon_index=1:1.9", "Widen")
    assert after.components[0].model.family.ranges == {"nh": (0, 0), "photon_index": (1, 2.35)}
    held, freed = (result.components[0].parameters[0] for result in (before, after))
    assert held.at_edge and not freed.at_edge
    assert freed.value == pytest.approx(PHOTON_INDEX, abs=0.05)


def test_a_wrong_model_is_taken_off(follow, unweave):
    blind = unweave(f"{RUN} -n 2 --quick -o blind.fits") and load_result("blind.fits")
    knots = int(np.argmin(blind.spectra[:, -10:].sum(axis=1)))
    _, after = follow(f"separate --start blind.fits --assign {knots}=powerlaw:nh=0", "Leave")
    assert not any(one.model or one.warnings for one in after.components)


def test_point_sources_are_found(follow, here):
    with fits.open(here / "obs.fits", mode="update") as hdus:
        hdus[0].data[:, 19:22, 4:7] += np.random.default_rng(0).poisson(np.outer([1, 5, 1], [1, 5, 1]), (30, 3, 3))
    before, after = follow("separate obs.fits -n 2 --quick --points none", "Find point sources")
    assert len(after.points) > len(before.points) == 0


def test_a_faulty_channel_is_masked(follow, here):
    with fits.open(here / "obs.fits", mode="update") as hdus:
        hdus[0].data[4] += np.random.default_rng(0).poisson(0.12, hdus[0].data.shape[1:]).astype(np.int32) * 3
    before, after = follow("separate obs.fits -n 2 --quick", "Mask")
    np.testing.assert_allclose(after.spectral.centers, np.delete(before.spectral.centers, 4))


def test_a_changing_beam_is_smoothed_to_a_common_one(follow, here):
    write_galaxy(here / "plain.fits")
    with fits.open(here / "plain.fits") as hdus:
        hdus[0].header["BUNIT"] = "Jy/beam"
        beams = {"BMAJ": np.linspace(2, 3, 100), "BMIN": np.linspace(2, 3, 100), "BPA": np.zeros(100)}
        table = Table(beams, units=("arcsec", "arcsec", "deg"), meta={"EXTNAME": "BEAMS"})
        fits.HDUList([hdus[0], fits.table_to_hdu(table)]).writeto(here / "beams.fits")
    before, after = follow("separate beams.fits -n 2 --quick", "Smooth")
    assert ["changing-beam" in {note.code for note in one.notes} for one in (before, after)] == [True, False]


def test_an_unfinished_run_goes_on_from_its_spectra(unweave):
    unweave(f"{RUN} -n 2 --quick -o r.fits")
    result = load_result("r.fits")
    (advice,) = advice_in(Note("", "iteration-limit"), result)
    recipe = advice.recipe(result)
    np.testing.assert_array_equal([one.start for one in recipe.components], result.spectra)
    assert (recipe.source, recipe.settings) == (result.recipe.source, result.recipe.settings)


def test_compare_gives_the_quality_of_both_fits_and_what_differs(unweave):
    for count in (1, 2):
        unweave(f"{RUN} -n {count} --quick -o {count}.fits")
    rows = [re.split(r"\s{2,}", line.strip()) for line in unweave("compare 1.fits 2.fits").out.splitlines()]
    assert ["Residuals", "more than noise", "like noise"] in rows
    assert ["components", "1", "2"] in rows and not any(row[0] == "seed" for row in rows)
    chi2 = next(row for row in rows if row[0] == "Reduced χ²")
    assert chi2[2].split()[0] in verdict_of(load_result("2.fits"))


def test_a_channel_in_a_modelled_line_is_not_offered_for_masking():
    line = np.exp(-0.5 * (np.arange(12) - 3.0) ** 2)
    result = line_result(spectra=line[np.newaxis])
    result = replace(result, recipe=result.recipe.changed(source=Source(files=("cube.fits",))))
    offers = [advice_in(Note("", "bad-channel", facts={"channel": channel}), result) for channel in (4, 9)]
    assert [len(found) for found in offers] == [0, 1]
