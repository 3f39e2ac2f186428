"""Small observations and responses, written with astropy alone."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from unweave.core.notes import typed

SKY = {
    "CTYPE1": "RA---TAN", "CRVAL1": 83.6, "CRPIX1": 4.0, "CDELT1": -1 / 3600, "CUNIT1": "deg",
    "CTYPE2": "DEC--TAN", "CRVAL2": -62.0, "CRPIX2": 6.5, "CDELT2": 1 / 3600, "CUNIT2": "deg",
    "RADESYS": "ICRS",
}  # fmt: skip
WAVE = {"CTYPE3": "WAVE", "CRVAL3": 5000.0, "CRPIX3": 2.0, "CDELT3": 2.0, "CUNIT3": "Angstrom"}
WAVELENGTHS = 4998.0 + 2 * np.arange(6)
VALUES = np.random.default_rng(1).integers(1, 200, (6, 8, 10)).astype(np.float32)


def header(*groups, **cards):
    """Later cards win, and None removes one."""
    merged = {key: value for group in (*groups, cards) for key, value in group.items()}
    return fits.Header({key: value for key, value in merged.items() if value is not None})


def write(path, *hdus):
    first = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    fits.HDUList([*first, *hdus]).writeto(path, overwrite=True, output_verify="ignore")
    return path


def write_cube(path, values=VALUES, *extensions, **cards):
    return write(path, fits.PrimaryHDU(values, header(SKY, WAVE, cards)), *extensions)


def table(name, cards=None, **columns):
    """Each column is its values, or (values, unit)."""
    pairs = {key: value if isinstance(value, tuple) else (value, None) for key, value in columns.items()}
    kinds = [(key, np.asarray(values).dtype, np.shape(values)[1:]) for key, (values, _) in pairs.items()]
    hdu = fits.BinTableHDU(np.rec.fromarrays([values for values, _ in pairs.values()], dtype=kinds), name=name)
    for key, (_, unit) in pairs.items():
        hdu.columns[key].unit = unit
    hdu.header.update(cards or {})
    return hdu


def event_wcs(ra=83.6, dec=-62.0, arcsec=1.0):
    """The WCS of `write_events`; its pixels count from 1, as the columns do."""
    return WCS(header(SKY, CRVAL1=ra, CRVAL2=dec, CRPIX1=500, CRPIX2=500, CDELT1=-arcsec / 3600, CDELT2=arcsec / 3600))


def write_events(path, x, y, *, mission=("CHANDRA", "ACIS"), wcs=None, cards=None, **columns):
    wcs = (wcs or event_wcs()).wcs
    known = {"TELESCOP": mission[0], "INSTRUME": mission[1], "EXPOSURE": 1000.0, "RADESYS": "ICRS"}
    for i in (0, 1):
        keys = {"TCTYP": wcs.ctype[i], "TCRVL": wcs.crval[i], "TCRPX": wcs.crpix[i], "TCDLT": wcs.cdelt[i]}
        known |= {f"{key}{i + 1}": value for key, value in keys.items()}
    return write(path, table("EVENTS", header(known, cards or {}), x=x, y=y, **columns))


def flat_field(count, seed=0, side=64):
    """x, y and eV of events spread evenly over the sky pixels from 481 on, and over 1 to 5 keV."""
    random = np.random.default_rng(seed)
    x, y = random.uniform(480.5, 480.5 + side, (2, count))
    return x, y, random.uniform(1000, 5000, count)


def write_flat_field(path, count=20_000, seed=0, **options):
    x, y, energy = flat_field(count, seed)
    return write_events(path, x, y, energy=(energy, "eV"), **options)


ENERGY_EDGES = np.linspace(0, 8, 81)


def write_arf(path, area=100.0, edges=ENERGY_EDGES, unit="cm2", **cards):
    area = np.broadcast_to(area, len(edges) - 1)
    columns = {"ENERG_LO": (edges[:-1], "keV"), "ENERG_HI": (edges[1:], "keV"), "SPECRESP": (area, unit)}
    return write(path, table("SPECRESP", {"TELESCOP": "CHANDRA", "INSTRUME": "ACIS"} | cards, **columns))


def matrix_table(dense, edges=ENERGY_EDGES, first=1, variable=False, name="MATRIX", tlmin=True):
    """An OGIP matrix, with a group for each run of channels that are not zero."""
    runs = [np.flatnonzero(np.diff(np.r_[0, row > 0, 0])).reshape(-1, 2) for row in dense]
    cells = {
        "F_CHAN": ("J", [run[:, 0] + first for run in runs]),
        "N_CHAN": ("J", [run[:, 1] - run[:, 0] for run in runs]),
        "MATRIX": ("E", [row[row > 0] for row in dense]),
    }
    columns = [
        fits.Column("ENERG_LO", "E", "keV", array=edges[:-1]),
        fits.Column("ENERG_HI", "E", "keV", array=edges[1:]),
        fits.Column("N_GRP", "I", array=[len(run) for run in runs]),
    ]
    for key, (code, rows) in cells.items():
        most = max(map(len, rows))
        fixed = np.array([np.pad(row, (0, most - len(row))) for row in rows])
        columns.append(
            fits.Column(key, f"P{code}()" if variable else f"{most}{code}", array=rows if variable else fixed)
        )
    hdu = fits.BinTableHDU.from_columns(columns, name=name)
    hdu.header.update({"TELESCOP": "CHANDRA", "INSTRUME": "ACIS"} | ({"TLMIN4": first} if tlmin else {}))
    return hdu


def ebounds(edges, first=1, name="EBOUNDS", unit="keV"):
    return table(name, CHANNEL=np.arange(len(edges) - 1) + first, E_MIN=(edges[:-1], unit), E_MAX=(edges[1:], unit))


def write_rmf(path, dense=None, channel_edges=ENERGY_EDGES, first=1, **options):
    dense = np.eye(len(ENERGY_EDGES) - 1) if dense is None else dense
    return write(path, matrix_table(dense, first=first, **options), ebounds(channel_edges, first))


def noted(cube, words):
    return any(words in note for note in cube.notes)


def warned(cube, words):
    return any(words in note and note.severity == "warning" for note in typed(cube.notes))


def total(cube):
    return np.where(cube.valid, cube.data, 0).sum(dtype=float)
