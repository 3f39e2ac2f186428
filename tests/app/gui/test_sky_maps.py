import numpy as np

from support.calibrated import band_flux, blob, observed, power_law
from support.instruments import xray_cube
from unweave.core import save_result, separate


def test_cards_show_photons_first_and_counts_on_request(user, tmp_path, monkeypatch):
    photons = 0.02 * blob(11, 12, 4)[..., None] * power_law(xray_cube().response, 2.2, 0.8)
    result = separate(observed(photons, 0), 1, points="none")
    save_result(result, tmp_path / "r.fits")
    user.open(tmp_path / "r.fits")
    panel, shown = user.bench.components, []
    assert panel.sky.isChecked() and not panel.sky.isHidden()
    assert "erg" in panel._details(0).splitlines()[0]
    monkeypatch.setattr(panel.gallery, "set_maps", shown.append)
    panel.sky.click()
    panel.sky.click()
    np.testing.assert_allclose(
        [one.sum() for one in shown], [result.maps.sum(), 0.02 * band_flux(2.2, 0.8, 0.5, 8)], 0.02
    )
