"""What is known of each X-ray mission."""

import re
from dataclasses import dataclass, replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Observation
from unweave.core.data.events import EnergyScale


@dataclass(frozen=True)
class Mission:
    """``band`` is the usual band in keV. The resolution is roughly ``fwhm`` keV at 6 keV, and varies as E^``slope``."""

    name: str
    scale: EnergyScale | None
    band: tuple[float, float] | None
    fwhm: float = 0.17
    slope: float = 0.4

    def resolution(self, energy: Floats) -> Floats:
        """The approximate full width at half maximum, in keV."""
        return np.asarray(self.fwhm * (np.maximum(energy, 0.1) / 6) ** self.slope)


# Keys are the starts of TELESCOP and INSTRUME, in upper case.
_ACIS = Mission("Chandra ACIS", EnergyScale(-0.0146, 0.0146, centred=True), (0.5, 8), 0.2, 0.35)
_EPIC = Mission("XMM EPIC", EnergyScale(0, 0.001), (0.3, 10), 0.15)
_MISSIONS = {
    (("CHANDRA", "AXAF", "CXC", "CXO"), ("ACIS",)): _ACIS,
    (("XMM",), ("EPN", "PN", "EPIC PN", "EPIC-PN")): replace(_EPIC, fwhm=0.185, slope=0.35),
    (("XMM",), ("EMOS", "EPIC", "MOS")): _EPIC,
    (("EROSITA", "SRG"), ("TM", "FM", "EROSITA", "MERGED")): Mission("eROSITA", EnergyScale(0, 0.001), (0.2, 8), 0.14),
    (("NUSTAR",), ("FPM",)): Mission("NuSTAR", EnergyScale(1.6, 0.04, centred=True), (3, 79), 0.4, 0.25),
    (("IXPE",), ("",)): Mission("IXPE", EnergyScale(0, 0.04, centred=True), (2, 8), 1.0, 0.5),
    (("SWIFT",), ("XRT",)): Mission("Swift XRT", EnergyScale(0, 0.01), (0.3, 10), 0.26, 0.45),
    (("XRISM",), ("RESOLVE",)): Mission("XRISM Resolve", EnergyScale(0, 0.0005), (1.7, 12), 0.005, 0),
    (("XRISM",), ("XTEND",)): Mission("XRISM Xtend", EnergyScale(0, 0.006), (0.4, 12), 0.18),
}
UNKNOWN = Mission("a typical X-ray CCD", None, None)


def mission_of(observation: Observation) -> Mission:
    """The mission named by a header. The telescope alone decides when all its entries have one name."""
    telescope, instrument = observation.telescope.upper(), observation.instrument.upper()
    entries = [(names[1], mission) for names, mission in _MISSIONS.items() if telescope.startswith(names[0])]
    if len({mission.name for _, mission in entries}) == 1 and (not instrument or telescope.startswith("EROSITA")):
        return entries[-1][1]
    return next((mission for instruments, mission in entries if instrument.startswith(instruments)), UNKNOWN)


def same_instrument(one: Observation, other: Observation) -> bool:
    """Whether two headers may name the same instrument, however they spell it."""
    mission, theirs = mission_of(one), mission_of(other)
    if mission is not UNKNOWN and theirs is not UNKNOWN:
        # Only these have cameras with responses of their own under one name.
        cameras = mission.name in ("XMM EPIC", "NuSTAR")
        return mission.name == theirs.name and (not cameras or _alike(one.instrument, other.instrument))
    return _alike(one.telescope, other.telescope) and _alike(one.instrument, other.instrument)


def _alike(*names: str) -> bool:
    aliases = dict.fromkeys(("AXAF", "CXC", "CXO"), "CHANDRA") | {"GLAST": "FERMI", "NONE": "", "UNKNOWN": ""}
    plain = (re.sub(r"[^A-Z0-9]|^EPIC|^E(?=PN|MOS)", "", name.upper()) for name in names)
    first, second = (aliases.get(name, name) for name in plain)
    return first in second or second in first


def lacks_energies(observation: Observation) -> bool:
    """Whether the detector is a microchannel plate, whose pulse heights say next to nothing of a photon's energy."""
    return observation.instrument.upper().startswith(("HRI", "HRC"))
