"""The strong lines of ionised gas, from the near ultraviolet to the far infrared."""

from collections.abc import Iterable

from unweave.core.errors import InputError
from unweave.core.models.terms.lines import Line

# The wavelength in Å in vacuum, and a typical flux beside Hα's. That only starts a search and sets a default range.
# Optical names hold the wavelength in air, in Å; those beyond 3 µm hold it in µm.
# Forbidden lines agree with the levels in PyNeb 1.1.32 to 2 km/s below 25 µm, and the doublets to 4%.
LINES = {
    "OII_3726": (3727.09, 0.35),
    "OII_3729": (3729.88, 0.45),
    "NeIII_3869": (3869.86, 0.06),
    "NeIII_3967": (3968.59, 0.02),
    "Hepsilon": (3971.20, 0.04),
    "Hdelta": (4102.89, 0.07),
    "Hgamma": (4341.68, 0.13),
    "OIII_4363": (4364.44, 0.01),
    "HeII_4686": (4687.02, 0.02),
    "Hbeta": (4862.68, 0.3),
    "OIII_4959": (4960.30, 0.23),
    "OIII_5007": (5008.24, 0.7),
    "HeI_5876": (5877.25, 0.04),
    "OI_6300": (6302.05, 0.08),
    "OI_6364": (6365.54, 0.03),
    "NII_6548": (6549.86, 0.17),
    "Halpha": (6564.61, 1.0),
    "NII_6583": (6585.27, 0.5),
    "SII_6716": (6718.29, 0.22),
    "SII_6731": (6732.67, 0.18),
    "ArIII_7136": (7137.76, 0.03),
    "SIII_9069": (9071.1, 0.08),
    "SIII_9531": (9533.2, 0.2),
    "Padelta": (10052.1, 0.02),
    "HeI_10830": (10833.3, 0.1),
    "Pagamma": (10941.1, 0.04),
    "FeII_12567": (12570.2, 0.03),
    "Pabeta": (12821.6, 0.08),
    "FeII_16436": (16440.0, 0.03),
    "Paalpha": (18756.1, 0.2),
    "H2_19570": (19575.6, 0.02),
    "HeI_20581": (20586.9, 0.01),
    "H2_21213": (21218.3, 0.02),
    "Brgamma": (21661.2, 0.02),
    "Brbeta": (26258.7, 0.03),
    "Bralpha": (40522.6, 0.06),
    "H2_6.91um": (69095.2, 0.03),
    "ArII_6.99um": (69852.7, 0.08),
    "ArIII_8.99um": (89913.8, 0.04),
    "H2_9.66um": (96649.1, 0.04),
    "SIV_10.5um": (105105.0, 0.06),
    "H2_12.3um": (122786.1, 0.03),
    "NeII_12.8um": (128135.5, 0.25),
    "NeV_14.3um": (143217.0, 0.03),
    "NeIII_15.6um": (155551.0, 0.15),
    "H2_17.0um": (170348.4, 0.05),
    "SIII_18.7um": (187130.0, 0.15),
    "NeV_24.3um": (243175.0, 0.03),
    "OIV_25.9um": (258903.0, 0.08),
    "SIII_33.5um": (334810.0, 0.2),
    "SiII_34.8um": (348152.0, 0.25),
    "OIII_52um": (518145.0, 0.3),
    "OI_63um": (631837.0, 0.5),
    "OIII_88um": (883560.0, 0.4),
    "NII_122um": (1218976.0, 0.08),
    "OI_146um": (1455254.0, 0.05),
    "CII_158um": (1577409.0, 0.8),
    "NII_205um": (2051783.0, 0.05),
}
# Lines from one upper level, and the flux of the second over that of the first.
DOUBLETS = (
    ("NeIII_3869", "NeIII_3967", 0.301),
    ("OIII_5007", "OIII_4959", 0.335),
    ("OI_6300", "OI_6364", 0.33),
    ("NII_6583", "NII_6548", 0.338),
    ("SIII_9531", "SIII_9069", 0.405),
)
# Ratios are to the first of these that is seen, since ionised gas always has them.
HYDROGEN = ("Halpha", "Hbeta", "Paalpha", "Pabeta", "Bralpha", "Brgamma")
# Stars absorb strongly under these.
BALMER = ("Halpha", "Hbeta", "Hgamma", "Hdelta", "Hepsilon")
PARTNERS = {
    one: (other, share)
    for strong, weak, ratio in DOUBLETS
    for one, other, share in ((strong, weak, ratio), (weak, strong, 1 / ratio))
}


def rest(name: str) -> float:
    return LINES[name][0]


def typical(name: str) -> float:
    return LINES[name][1]


def members(name: str) -> list[Line]:
    """A line, and any other that atomic physics ties to it."""
    partners = [PARTNERS[name]] if name in PARTNERS else []
    return [Line(name, rest(name)), *(Line(name, rest(other), share, counted=False) for other, share in partners)]


def independent(names: Iterable[str]) -> list[str]:
    """The names without repeats, and without the weaker line of a doublet whose stronger is there too."""
    names = list(dict.fromkeys(names))
    return [name for name in names if not (name in PARTNERS and PARTNERS[name][0] in names and PARTNERS[name][1] > 1)]


def named(text: str) -> list[str]:
    """The lines of a list such as "Halpha+NII_6583"."""
    spelled, given = {name.lower(): name for name in LINES}, [word.strip() for word in text.split("+")]
    for word in given:
        if word.lower() not in spelled:
            raise InputError(f"The family nebular has no line {word!r}. Join some of these by +: {', '.join(LINES)}.")
    return independent(spelled[word.lower()] for word in given)
