"""The former name of `Spectrometer`."""

from unweave.core.models.families.spectrometer import Spectrometer

Instrument = Spectrometer
