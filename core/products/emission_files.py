"""The photon spectra of models that came from a file, as extensions of the result file.

With them a result gives its physical fluxes where that file is missing. The built-in families are computed again.
"""

import numpy as np
from astropy.io import fits

from unweave.core.models.emission import Emission
from unweave.core.models.families.catalogue import FILE_OPTIONS
from unweave.core.products import headers
from unweave.core.separation.physical.conversion import Modelled, component_conversion
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.result import Result


def emission_extensions(result: Result) -> list[fits.ImageHDU]:
    """EMISSION and EMISSION_NODES, whose EXTVER is the component's index plus 1."""
    hdus: list[fits.ImageHDU] = []
    for index, component in enumerate(result.components if has_fluxes(result) else ()):
        spec = component.model.family if component.model else None
        if spec is None or not set(FILE_OPTIONS) & set(spec.options):
            continue
        if isinstance(conversion := component_conversion(result, index), Modelled):
            emission = conversion.emission
            photons = np.array([emission.absorbed, emission.unabsorbed], np.float32)
            hdus.append(fits.ImageHDU(photons, name="EMISSION", ver=index + 1))
            hdus[-1].header["BOUNDED"] = (emission.bounded, "whether it is zero beyond a table's ends")
            headers.set_text(hdus[-1].header, "NORM", emission.norm)
            headers.add_comment(hdus[-1].header, f"For Unweave: the photons of component {index}'s model, on a grid.")
            spans = [(nodes[0], nodes[-1], len(nodes)) for nodes in emission.nodes]
            hdus.append(fits.ImageHDU(np.array(spans, float), name="EMISSION_NODES", ver=index + 1))
    return hdus


def read_emission(hdus: fits.HDUList) -> dict[int, Emission]:
    """What `emission_extensions` stored, by component."""
    found = {}
    for hdu in (hdu for hdu in hdus if hdu.name == "EMISSION"):
        spans = np.array(hdus["EMISSION_NODES", hdu.ver].data, float)
        absorbed, unabsorbed = np.array(hdu.data, float)
        if spans[:, 2].min() < 2 or spans[:, 2].prod() != len(absorbed):
            raise ValueError("a model's photons and their grid do not agree")
        nodes = tuple(np.linspace(first, last, int(count)) for first, last, count in spans)
        found[hdu.ver - 1] = Emission(nodes, absorbed, unabsorbed, hdu.header["NORM"], bool(hdu.header["BOUNDED"]))
    return found
