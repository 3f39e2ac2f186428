"""The process that holds XSPEC's library, which prints, prompts and at times aborts.

A request is a line of JSON followed by arrays of doubles, and so is its answer. It ends when its input closes.
"""

import ctypes
import json
import os
import sys
from typing import IO, Any

import numpy as np


def main(folder: str) -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # The library must neither read the requests nor write among the answers.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    import xspectrampoline

    library = xspectrampoline.get_libraries()
    functions = library.lib_xs_functions
    functions.FGDATD.restype = functions.FGMODF.restype = functions.FGSOLR.restype = ctypes.c_char_p
    _answer(answers, {"manager": os.fsdecode(functions.FGDATD()), "data": os.fsdecode(functions.FGMODF())})
    os.chdir(folder)
    for line in requests:
        request = json.loads(line)
        if functions.FGSOLR().decode() != request["abund"]:
            functions.FPSOLR(request["abund"].encode(), ctypes.byref(ctypes.c_int()))
        edges, rows, spectra = (
            np.frombuffer(requests.read(8 * int(np.prod(shape)))).reshape(shape) for shape in request["shapes"]
        )
        found = _evaluate(library, request["function"], edges, rows, spectra)
        ctypes.CDLL(None).fflush(None)
        _answer(answers, {"abund": functions.FGSOLR().decode()}, found.tobytes())


def _evaluate(library: Any, function: str, edges: Any, rows: Any, spectra: Any) -> Any:
    """(m, bins) for (m, parameters) `rows`. A convolution changes its `spectra`; other models are given none.

    The prefix of a `function` in model.dat tells its language: C++, C, or Fortran in double or single precision.
    """
    prefix, name = function[:2], function[2:]
    dtype: type = np.float64
    if prefix in ("C_", "c_"):
        model = library.get_model(function if prefix == "C_" else name, "c")
    elif prefix == "F_":
        routine = getattr(library.lib_xs_functions, name.lower() + "_")

        def model(*arrays: Any) -> None:
            energy, values, out, error = (array.ctypes.data_as(ctypes.c_void_p) for array in arrays)
            routine(
                energy, ctypes.byref(ctypes.c_int(len(edges) - 1)), values, ctypes.byref(ctypes.c_int(1)), out, error
            )
    else:
        model, dtype = library.get_model(function.lower() + "_"), np.float32
    found: Any = np.array(spectra if spectra.size else np.zeros((len(rows), len(edges) - 1)), dtype)
    for row, out in zip(rows, found, strict=True):
        # Some models read a norm after their last parameter.
        model(edges.astype(dtype), np.append(row, 1).astype(dtype), out, np.zeros_like(out))
    return found.astype(float)


def _answer(stream: IO[bytes], header: dict[str, str], body: bytes = b"") -> None:
    stream.write(json.dumps(header).encode() + b"\n" + body)
    stream.flush()


if __name__ == "__main__":
    main(sys.argv[1])
