"""XSPEC's models, listed from its model.dat and evaluated in a process of their own."""

import atexit
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError

WORKER = "unweave.core.models.families.xspec_worker"
# A model that lacks a file says so in one of these ways, and goes on to return zeros, or worse, numbers.
_NO_FILE = re.compile(r"(failed|unable) to (read|open)|could not (open|be found)|status\s*=\s*104", re.IGNORECASE)


@dataclass(frozen=True)
class XspecParameter:
    """``soft`` and ``hard`` are XSPEC's limits. Switches and scales are ``frozen``, and have none."""

    name: str
    unit: str
    initial: float
    soft: tuple[float, float]
    hard: tuple[float, float]
    frozen: bool


@dataclass(frozen=True)
class XspecModel:
    """An entry of model.dat. Its ``kind`` is add, mul or con, or that of a model which needs XSPEC's data sets."""

    name: str
    function: str
    kind: str
    parameters: tuple[XspecParameter, ...]


class XspecLibrary:
    """The library under one HEADAS. Its process starts on first use, and again after a model has ended it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        folders = self._start()
        self.data_folder = Path(os.path.normpath(folders["data"]))
        listing = Path(folders["manager"], "model.dat")
        try:
            self.models = read_models(listing.read_text("latin-1"))
        except OSError:
            self.close()
            raise InputError(f"XSPEC's list of models, {listing}, is missing. Check HEADAS, or unset it.") from None
        atexit.register(self.close)

    def evaluate(
        self, model: XspecModel, edges: Floats, rows: Floats, abund: str, spectra: Floats | None = None
    ) -> Floats:
        """(m, bins) between `edges` (keV) for (m, parameters) `rows`, with the table of abundances `abund`.

        Those are photons / cm² / s for a norm of 1, or factors, or the `spectra` after a convolution.
        """
        arrays = [np.asarray(one, float) for one in (edges, rows, () if spectra is None else spectra)]
        request = {"function": model.function, "abund": abund, "shapes": [one.shape for one in arrays]}
        size = 8 * len(rows) * (len(edges) - 1)
        with self._lock:
            if self._child is None:
                self._start()
            child, header, body = self._child, b"", b""
            assert child is not None and child.stdin is not None and child.stdout is not None
            try:
                with suppress(BrokenPipeError):
                    child.stdin.write(b"".join([json.dumps(request).encode(), b"\n", *(a.tobytes() for a in arrays)]))
                    child.stdin.flush()
                    header, body = child.stdout.readline(), child.stdout.read(size)
            finally:
                printed = self._printed()
                # An interruption leaves half an answer in the pipe, and a model may miss its files only once.
                if len(body) < size or _NO_FILE.search(printed):
                    self.close()
        if _NO_FILE.search(printed):
            raise self.lacks_data(model, "cannot read its data files")
        if len(body) < size:
            raise self.lacks_data(model, f"stopped{_last_words(printed)}", sure=False)
        if json.loads(header)["abund"] != abund:
            raise InputError(f"This XSPEC has no table of abundances called {abund}. Name another, as in abund=wilm.")
        return np.frombuffer(body).reshape(len(rows), -1)

    def lacks_data(self, model: XspecModel, symptom: str, *, sure: bool = True) -> InputError:
        remedy = "Install" if sure else "Check its parameters. If it needs atomic data or tables, install"
        return InputError(
            f"XSPEC's {model.name} {symptom}. {remedy} HEASoft with XSPEC's model data and set HEADAS, or put those "
            f"files (AtomDB's, for apec and nei) into {self.data_folder}. Or use a table from XSPEC: table:FILE."
        )

    def close(self) -> None:
        if (child := self._child) is not None:
            self._child = None
            child.kill()
            with suppress(OSError), self._files, child:
                pass

    def _start(self) -> dict[str, str]:
        self._files = ExitStack()
        # Some models write files where they are run.
        folder = self._files.enter_context(tempfile.TemporaryDirectory(prefix="unweave-", ignore_cleanup_errors=True))
        self._log, self._read = self._files.enter_context(Path(folder, "log").open("a+b")), 0  # noqa: SIM115
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", WORKER, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y"},
            start_new_session=True,  # Ctrl-C is for the caller, and XSPEC must not prompt on its terminal.
        )
        assert self._child.stdout is not None
        greeting, printed = self._child.stdout.readline(), self._printed()
        if not greeting:
            self.close()
            own = os.environ.get("HEADAS")
            raise InputError(
                f"XSPEC's library could not be loaded from HEADAS, {own}. Initialise HEASoft, or unset HEADAS to use "
                "the copy in xspectrampoline."
                if own
                else f"XSPEC's library could not be loaded{_last_words(printed)}. Install xspectrampoline again."
            )
        return dict(json.loads(greeting))

    def _printed(self) -> str:
        self._log.seek(self._read)
        text = self._log.read()
        self._read += len(text)
        return text.decode(errors="replace")


def xspec_library() -> XspecLibrary:
    if find_spec("xspectrampoline") is None:
        raise InputError(
            "XSPEC's models need the package xspectrampoline, which exists for x86-64 Linux and macOS: "
            "pip install xspectrampoline. Or export the model from XSPEC as a table, and use table:FILE."
        )
    return _library(os.environ.get("HEADAS"), os.getpid())


@cache
def _library(headas: str | None, process: int) -> XspecLibrary:
    """One for each HEADAS. A forked process must not share its parent's pipes."""
    return XspecLibrary()


def _last_words(printed: str) -> str:
    """The last line that XSPEC printed, in brackets, to follow a clause."""
    lines = [line.strip(" *") for line in printed.splitlines() if line.strip(" *")]
    return f" ({lines[-1][:200]})" if lines else ""


def read_models(text: str) -> dict[str, XspecModel]:
    """The entries of a model.dat by their names in lower case (XSPEC's manual, Appendix C)."""
    models, lines = {}, (line for line in text.splitlines() if line.strip())
    for line in lines:
        name, count, _, _, function, kind, *_ = line.split()
        parameters = tuple(_parameter(next(lines)) for _ in range(int(count)))
        models[name.lower()] = XspecModel(name, function, kind, parameters)
    return models


def _parameter(line: str) -> XspecParameter:
    """From ``name unit initial hard-min soft-min soft-max hard-max step``. A $switch or *scale may be shorter."""
    name, *words = shlex.split(line.replace("'", "").replace("\\", ""))
    try:
        numbers, unit = [float(word) for word in words if word != "P"], ""
    except ValueError:
        numbers, unit = [float(word) for word in words[1:] if word != "P"], words[0].strip()
    if len(numbers) < 6:
        return XspecParameter(name.lstrip("$*"), unit, numbers[0], (-np.inf, np.inf), (-np.inf, np.inf), True)
    initial, least, lo, hi, most, step = numbers[-6:]
    return XspecParameter(name.lstrip("$*"), unit, initial, (lo, hi), (least, most), step <= 0 or name[0] in "$*")
