"""Reading a batch: a TOML file of defaults and jobs, whose keys are the options of `unweave separate`."""

import re
import tomllib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import product
from math import prod
from pathlib import Path, PureWindowsPath
from typing import Any, Literal

from unweave.core.errors import InputError
from unweave.core.products.text import file_stem
from unweave.core.separation.recipe import settings_of_version_1
from unweave.core.text_encoding import unicode_text

BATCH_VERSION = 2
MAX_BYTES = 2**23
MAX_ENTRIES = 300_000
MAX_KEY_PARTS = 8
MAX_CHOICES = 10_000
MAX_JOBS = 100_000

Kind = Literal["single", "repeated", "switch"]
Value = str | bool | tuple[str, ...]

# For these, two numbers in a list are surely meant as one value, and not as two jobs.
_PAIRS = {"band": "0.5:8keV", "spectral_axis": "400:900nm", "energy_scale": "0.04,1.6"}
_PAIRS |= {"beam": "5,4,-40", "mask_bits": "1,1024", "exposure": "10ks,90ks"}
_STRINGS_AND_COMMENTS = re.compile(
    r'"""(?:[^"\\]++|\\.?|"(?!""))*+"{0,5}'
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[^.,=\n]*+){{{MAX_KEY_PARTS}}}")
# Windows has no files of these names.
_DEVICES = {"con", "prn", "aux", "nul", *(f"{port}{n}" for port in ("com", "lpt") for n in range(10))}


@dataclass(frozen=True)
class Job:
    """One run. ``name`` suits a file, and ``problem`` says why the job cannot run.

    ``default_files`` says that the job names no files of its own. ``version`` is that of its file.
    """

    name: str
    settings: dict[str, Value] = field(default_factory=dict)
    problem: str = ""
    default_files: bool = field(default=False, compare=False)
    version: int = field(default=BATCH_VERSION, compare=False)

    @property
    def implied(self) -> dict[str, Value]:
        """The settings that a job of version 1 implies by leaving them out. A job with a start inherits them."""
        older: dict[str, Value] = settings_of_version_1(self.settings) | {"vary": ("none",)}
        if self.version > 1 or "start" in self.settings:
            return {}
        return {key: value for key, value in older.items() if key not in self.settings}


def read_batch(path: Path, options: Mapping[str, Kind]) -> list[Job]:
    """The file's jobs, with each list of choices spread into a job a choice. A mistake in a job spoils no other."""
    document = _document(path)
    try:
        version, defaults, tables = _sections(document)
        common = _choices(defaults, options)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    jobs: list[Job] = []
    for number, table in enumerate(tables, 1):
        name = table.pop("name", "")
        stem = file_stem(str(name)) if type(name) in (str, int) else ""
        try:
            if name != "" and not stem:
                raise InputError('A job\'s name is text with a letter or a digit in it, as in name = "casa".')
            given = _choices(table, options)
            spread = _spread(common | given)
            jobs += [Job(stem or _stem(each), each, "", "files" not in given, version) for each in spread]
        except InputError as error:
            jobs.append(Job(stem or f"job-{number}", problem=f"Job {number} of {path.name}: {error}"))
        if len(jobs) > MAX_JOBS:
            raise InputError(f"{path.name} makes more than the limit of {MAX_JOBS:,} jobs. Split it.")
    return _told_apart(jobs)


def _document(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its name.") from None
    if raw.startswith(b"SIMPLE  ="):
        raise InputError(f"{path.name} is not a list of jobs. Give a TOML file: see `unweave batch --help`.")
    if len(raw) == MAX_BYTES:
        raise InputError(f"{path.name} is beyond the limit of {MAX_BYTES >> 20} MB for a list of jobs. Split it.")
    try:
        text = unicode_text(raw)
    except UnicodeDecodeError:
        raise InputError(f"{path.name} is not UTF-8 text. Save it again as UTF-8.") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    _check_structure(text, path.name)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = "Put text in straight quotes" + ", and write paths with /" * ("\\" in text)
        advice += ". Replace its no-break spaces by plain ones" * ("\xa0" in text)
        raise InputError(f"{path.name} is not valid TOML: {error}. {advice}.") from None


def _check_structure(text: str, name: str) -> None:
    """Refuse TOML that would exhaust memory: `tomllib` takes the square of a key's parts, and a kilobyte a table."""
    bare = _STRINGS_AND_COMMENTS.sub(lambda found: "\n" * found[0].count("\n"), text)
    if key := _LONG_KEY.search(bare):
        line = bare.count("\n", 0, key.start()) + 1
        raise InputError(
            f"Line {line} of {name} has a key beyond the limit of {MAX_KEY_PARTS} dotted parts. Put text in quotes."
        )
    if sum(map(bare.count, "=,.[{")) > MAX_ENTRIES:
        raise InputError(f"{name} is beyond the limit of {MAX_ENTRIES:,} keys and values. Split it into several files.")


def _sections(document: dict[str, Any]) -> tuple[int, dict[str, Any], list[dict[str, Any]]]:
    version, defaults, tables = document.pop("version", 1), document.pop("defaults", {}), document.pop("job", [])
    if type(version) is not int or version < 1:
        raise InputError(f"The version must be a whole number, as in version = {BATCH_VERSION}.")
    if version > BATCH_VERSION:
        raise InputError(
            f"This is a batch of version {version}, and the latest known is {BATCH_VERSION}. Update Unweave."
        )
    for key in document:
        meant = {"defaults": "[defaults]", "job": "[[job]]", "version": "version"}
        near = get_close_matches(key.lower(), meant, n=1)
        advice = f"Did you mean {meant[near[0]]}?" if near else "Put every setting under [defaults] or [[job]]."
        raise InputError(f"{key} has no place here. {advice}")
    if not isinstance(defaults, dict):
        raise InputError("Write the defaults once, under [defaults].")
    if isinstance(tables, dict):
        raise InputError("A job begins with [[job]], in double brackets, and not with [job].")
    if not tables or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("There are no jobs. Begin each with the line [[job]].")
    if "name" in defaults:
        raise InputError("A name belongs to one job. Move it from [defaults] to its [[job]].")
    return version, defaults, tables


def _choices(table: dict[str, Any], options: Mapping[str, Kind]) -> dict[str, list[Value]]:
    choices = {}
    for written, given in table.items():
        key = written.replace("-", "_")
        if key == "version":
            raise InputError("version belongs to the whole file. Move it to the first line.")
        if key not in options:
            near = get_close_matches(key.lower(), [*options, "name"], n=1)
            advice = f"Did you mean {near[0]}?" if near else f"The settings are {', '.join(options)}."
            raise InputError(f"There is no setting {written}. {advice}")
        if key in choices:
            raise InputError(f"{key} is given twice. Keep one.")
        if options[key] == "repeated":
            several = isinstance(given, list) and given and all(isinstance(part, list | dict) for part in given)
            choices[key] = [_repeated(key, part) for part in (given if several else [given])]
            continue
        if key in _PAIRS and isinstance(given, list) and not all(isinstance(part, str) for part in given):
            raise InputError(f'Write {key} as text, as in {key} = "{_PAIRS[key]}". A list makes a job of each entry.')
        read = _switch if options[key] == "switch" else _text
        choices[key] = [read(key, part) for part in (given or [""] if isinstance(given, list) else [given])]
    return choices


def _text(key: str, given: Any) -> str:
    if type(given) not in (str, int, float):
        raise InputError(f"{key} takes a number or text in quotes, not {_shown(given)}.")
    if "\0" in str(given):
        raise InputError(f"{key} holds a character that is not text. Type it again.")
    return str(given)


def _switch(key: str, given: Any) -> Value:
    if not isinstance(given, bool) and given != "":
        raise InputError(f"{key} is true or false, without quotes, not {_shown(given)}.")
    return given if isinstance(given, bool) else ""


def _shown(given: Any) -> str:
    names = {list: "a list", dict: "a table", bool: str(given).lower(), str: f'"{given}"'}
    return names.get(type(given), str(given))


def _repeated(key: str, given: Any) -> Value:
    """A table stands for KEY=VALUE words, and a pair in it for LO:HI."""
    if isinstance(given, dict):
        ends = {name: value if isinstance(value, list) else [value] for name, value in given.items()}
        return tuple(f"{name}={':'.join(_text(key, end) for end in value)}" for name, value in ends.items())
    return tuple(_text(key, part) for part in (given if isinstance(given, list) else [given]) if part != "")


def _spread(choices: dict[str, list[Value]]) -> list[dict[str, Value]]:
    """The settings of a job for every combination of the choices. An empty value cancels a default."""
    if (count := prod(map(len, choices.values()))) > MAX_CHOICES:
        raise InputError(f"Its lists make {count:,} jobs, and the limit is {MAX_CHOICES:,}. Shorten them.")
    return [
        {key: value for key, value in zip(choices, values, strict=True) if value not in ("", ())}
        for values in product(*choices.values())
    ]


def _stem(settings: Mapping[str, Value]) -> str:
    inputs = settings.get("files") or settings.get("start")
    if not inputs:
        raise InputError('It names no observation. Add one, as in files = "obs.fits".')
    name = PureWindowsPath(next(iter(words(inputs))).removeprefix("example:")).name
    for ending in (".gz", ".bz2", ".xz", ".fz"):
        name = name.removesuffix(ending)
    return file_stem(PureWindowsPath(name).stem) or "job"


def words(value: Value) -> Iterable[str]:
    return value if isinstance(value, tuple) else [str(value).lower() if isinstance(value, bool) else value]


def _told_apart(jobs: list[Job]) -> list[Job]:
    """The jobs with unique names: those that share one get the settings in which they differ added to it."""
    seen: defaultdict[str, defaultdict[str, list[Value]]] = defaultdict(lambda: defaultdict(list))
    sizes: defaultdict[str, int] = defaultdict(int)
    for job in jobs:
        sizes[job.name.casefold()] += not job.problem
        for key, value in job.settings.items():
            seen[job.name.casefold()][key].append(value)
    differing = {
        name: {key for key, values in keys.items() if len(values) < sizes[name] or len(set(values)) > 1}
        for name, keys in seen.items()
    }
    taken, named = set(_DEVICES), []
    repeats: Counter[str] = Counter()
    for job in jobs:
        own = [key for key in job.settings if key in differing[job.name.casefold()]]
        name = stem = file_stem("_".join([job.name, *("-".join([key, *words(job.settings[key])]) for key in own)]))
        while name.casefold() in taken:
            repeats[stem.casefold()] += 1
            name = f"{stem}_{repeats[stem.casefold()] + 1}"
        taken.add(name.casefold())
        named.append(replace(job, name=name))
    return named
