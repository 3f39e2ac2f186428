import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from unweave.core import load_result


@pytest.fixture
def result(unweave):
    unweave("separate obs.fits --arf obs.arf --rmf obs.rmf -n 2 --model powerlaw -q -o r.fits")
    return load_result("r.fits")


def test_a_table_needs_no_cube_and_spares_its_inputs(result, unweave, refused, here):
    (here / "knots.csv").write_text("image\nbox(31,15,7,7,0) # text={north}\n")
    unweave("moments r.fits --subtract 0 -o m.fits")
    unweave("pv r.fits knots.csv --of residual -o pv.fits")
    assert fits.getdata("m.fits", "MOMENT1")[20, 20] == pytest.approx(2, abs=0.05)
    assert fits.getdata("pv.fits").shape == (30, 8)
    assert "obs.fits" in refused("moments r.fits -o obs.fits --overwrite")
    (here / "obs.fits").unlink()
    said = unweave("measure r.fits knots.csv -o t.ecsv -o t.tex").out
    assert "north" in said and "Γ" in said and (here / "t.tex").exists()
    np.testing.assert_allclose(Table.read("t.ecsv")["flux"], result.maps[:, 11:18, 27:34].sum(axis=(1, 2)), rtol=1e-5)
    assert "knots.csv" in refused("measure r.fits knots.csv -o knots.csv --overwrite")
    assert "exists" in refused("measure r.fits knots.csv -o new.csv -o t.tex")
    assert ".ecsv" in refused("measure r.fits -o t.txt")
    assert "obs.fits" in refused("export r.fits --subtract 1")
    assert unweave("export r.fits --cubes 0").out.count(".fits") == 1
