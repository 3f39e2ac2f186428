"""Maps of elements, against a plasma code with the whole of iron's L complex."""

import os
from pathlib import Path

import numpy as np
import pytest

from benchmarks.elements import remnant
from unweave.core import separate


@pytest.mark.skipif("UNWEAVE_DATA" not in os.environ, reason="UNWEAVE_DATA is not set")
def test_the_errors_of_the_lines_under_iron_cover_their_misses():
    cube, truth = remnant(Path(os.environ["UNWEAVE_DATA"]), 7, 0.8, side=16, counts=4e5)
    found = {one.name: one for one in separate(cube, 1, models=["ejecta"]).line_maps}
    for name in ("Ne", "Mg", "Fe"):
        assert abs(np.nansum(found[name].values) - truth[name][1].sum()) < 3 * np.nansum(found[name].shared_error)


@pytest.mark.skipif("UNWEAVE_DATA" not in os.environ, reason="UNWEAVE_DATA is not set")
def test_a_knot_of_silicon_is_no_point_source():
    data = Path(os.environ["UNWEAVE_DATA"])
    cube, truth = remnant(data, 1, 0.7, side=20, counts=3e5)
    result = separate(cube, 1, models=[f"table:{data}/tables/mekal_cie.fits,kT=0.3:5,maps=Si+S+Fe"])
    assert result.point_sources is None
    for one in result.line_maps:
        assert np.nansum(one.values) == pytest.approx(truth[one.name][0].sum(), rel=0.05)
