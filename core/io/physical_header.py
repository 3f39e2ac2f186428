"""The physical coordinates of an image: those of the detector or the event list that it was cut and binned from."""

import numpy as np

from unweave.core.data.region_frames import PixelFrames
from unweave.core.io.header import BadCardError, Header


def pixel_frames(header: Header, x: int, y: int) -> PixelFrames:
    """DS9's frames for the FITS axes that become x and y. Like DS9, it reads IRAF's cards, and else CIAO's."""
    axes = sorted((x, y))
    matrix, transposed = np.eye(3), x > y
    try:
        if header.text("WCSNAMEP").upper() == "PHYSICAL" and not any(key.startswith(("LTM", "LTV")) for key in header):
            for row, axis in enumerate(axes):
                step = header.number(f"CD{axis}_{axis}P", 0) or header.number(f"CDELT{axis}P", 0) or 1
                start = header.number(f"CRPIX{axis}P", 0) - header.number(f"CRVAL{axis}P", 0) / step
                matrix[row, [row, 2]] = 1 / step, start
        else:
            for row, i in enumerate(axes):
                matrix[row] = *(header.number(f"LTM{i}_{j}", i == j) for j in axes), header.number(f"LTV{i}", 0)
        if np.linalg.det(matrix):
            return PixelFrames.of_file(matrix, transposed=transposed)
    except BadCardError:
        pass
    return PixelFrames(PixelFrames.of_file(transposed=transposed).image)
