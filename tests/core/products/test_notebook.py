from dataclasses import replace
from html.parser import HTMLParser

import astropy.units as u
import matplotlib
import numpy as np
import pytest
from astropy.table import Table

from support.products import made_up, with_points
from support.radio import line_result
from unweave.core import InputError
from unweave.core.notes import warning

MARKUP = "<script>alert(1)</script> & $x$"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_a_result_and_a_cube_show_users_text_as_text_and_warnings_first():
    result, cube = made_up([MARKUP, "b"], notes=("Routine.", warning(MARKUP, "other")), unit="<i>")
    seen = result.observation.changed(target=MARKUP, telescope=MARKUP)
    for shown in (replace(result, observation=seen), replace(cube, observation=seen, notes=result.notes)):
        page = Page(shown._repr_html_())
        assert not {"script", "i"} & set(page.tags) and page.tags.count("img") == 1
        assert page.texts.index(f"Warning: {MARKUP}") < page.texts.index(MARKUP) < page.texts.index("Routine.")
        assert "12 channels, 24 × 18 pixels" in repr(shown) and len(repr(shown)) < 120


def test_the_tables_have_units_and_survive_a_file(tmp_path):
    result = with_points(made_up()[0])
    result.table().write(tmp_path / "t.ecsv")
    table = Table.read(tmp_path / "t.ecsv")
    np.testing.assert_allclose(table["flux"].quantity, np.nansum(result.maps, axis=(1, 2)) * u.count, rtol=1e-5)
    assert table["nh"].quantity[0].to_value("cm-2") == pytest.approx(1.1e22)
    assert table["photon_index"].mask.tolist() == [False, True, True]
    assert table["energy_flux"].unit == u.erg / u.cm**2 / u.s
    assert result.table("points")["flux"].tolist() == [900, 300]
    assert line_result().table("spectra")["velocity"].unit == u.km / u.s
    with pytest.raises(InputError, match="components, spectra, points"):
        result.table("maps")


def test_a_figure_keeps_its_fonts_and_leaves_the_users_settings_alone(tmp_path):
    with matplotlib.rc_context({"font.size": 30, "pdf.fonttype": 3, "savefig.bbox": "tight"}):
        figure = line_result().figure("spectra")
        figure.savefig(tmp_path / "f.pdf")
        assert matplotlib.rcParams["font.size"] == 30
    assert b"/Type3" not in (tmp_path / "f.pdf").read_bytes()
    assert figure.axes[0].xaxis.label.get_size() == 9
    assert figure._repr_png_()[0].startswith(b"\x89PNG")
