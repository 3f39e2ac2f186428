"""A batch's folder: the results, and the records by which an interrupted batch goes on."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from unweave.core.atomic import check_writable, replacing
from unweave.core.errors import InputError
from unweave.core.locks import alone
from unweave.core.plain import Plain
from unweave.core.products.locate import refuse_inputs

Row = dict[str, bool | int | float | str]


class Record(Plain):
    """What became of a job. ``fingerprint`` stands for its settings and inputs, and ``stamp`` for its result file."""

    version: Literal[1] = 1
    status: Literal["waiting", "done", "failed"] = "waiting"
    message: str = ""
    fingerprint: str = ""
    stamp: tuple[int, int] | None = None
    seconds: float | None = None
    rows: tuple[Row, ...] = ()


def stamp(name: str | Path) -> tuple[int, int] | None:
    """A file's size and modification time, or None if it is missing. A checksum could take as long as the job."""
    try:
        status = os.stat(name)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns


def fingerprint(settings: Any, inputs: Iterable[str]) -> str:
    return hashlib.sha256(json.dumps([settings, [stamp(name) for name in inputs]], sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class BatchFolder:
    path: Path

    @property
    def summaries(self) -> tuple[Path, Path]:
        return self.path / "summary.ecsv", self.path / "summary.csv"

    @property
    def _records(self) -> Path:
        return self.path / ".batch"

    def holds_a_batch(self) -> bool:
        return os.path.isdir(self._records)  # noqa: PTH112

    def result(self, name: str) -> Path:
        return self.path / f"{name}.fits"

    @contextmanager
    def opened(self, *, overwrite: bool) -> Iterator[None]:
        """Make the folder, and keep other batches out of it."""
        try:
            self.path.mkdir(exist_ok=True)
            for summary in self.summaries:
                check_writable(summary, overwrite=overwrite or self._records.is_dir())
            self._records.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"The folder {self.path} could not be made: {error.strerror}. Choose another.") from None

        def refuse() -> None:
            raise InputError(f"Another batch is writing to {self.path}. Wait for it, or choose another folder.")

        with alone(self._records / "lock", refuse):
            self._next_turn()
            try:
                yield
            finally:
                with suppress(InputError):
                    self._next_turn()

    def turn(self) -> int:
        """A counter that rises when a batch begins or ends. A job on a cluster that sees it change was abandoned."""
        with suppress(OSError, ValueError):
            return int((self._records / "turn").read_text("ascii"))
        return 0

    def _next_turn(self) -> None:
        with replacing(self._records / "turn", overwrite=True) as scratch:
            scratch.write_text(str(self.turn() + 1), "ascii")

    def finished(self, name: str, wanted: str) -> Record | None:
        """The job's record, if it has a result made with the fingerprint `wanted`. One set aside is brought back."""
        if record := _matching(self._record(name), self.result(name), wanted):
            return record
        aside, aside_record = self._aside(name)
        if (record := _matching(aside_record, aside, wanted)) is None or self.result(name).exists():
            return None
        with suppress(OSError):
            aside.replace(self.result(name))
            self.write(name, record)
            return record
        return None

    def clear(self, name: str, inputs: Iterable[str], *, overwrite: bool) -> None:
        """Make way for a job. An outdated result goes to previous/, where it cannot be taken for the new one."""
        result, record = self.result(name), self._record(name)
        if not record.exists():
            refuse_inputs([result], inputs)
            check_writable(result, overwrite=overwrite)
        try:
            if result.exists():
                for path, aside in zip((result, record), self._aside(name), strict=True):
                    if path.exists():
                        aside.parent.mkdir(exist_ok=True)
                        path.replace(aside)
        except OSError as error:
            raise InputError(f"The earlier {result} could not be moved: {error.strerror}. Close or move it.") from None
        self.write(name, Record())

    def _record(self, name: str) -> Path:
        return self._records / f"{name}.json"

    def _aside(self, name: str) -> tuple[Path, Path]:
        """Where an outdated result and its record go."""
        return self.path / "previous" / f"{name}.fits", self._records / "previous" / f"{name}.json"

    def write(self, name: str, record: Record) -> None:
        with replacing(self._record(name), overwrite=True) as scratch:
            scratch.write_text(json.dumps(record.model_dump()), "ascii")


def _matching(record_file: Path, result: Path, wanted: str) -> Record | None:
    with suppress(OSError, ValueError):
        record = Record.model_validate_json(record_file.read_bytes())
        if (record.status, record.fingerprint, record.stamp) == ("done", wanted, stamp(result)):
            return record
    return None
