"""Set Unweave up in its own environment, and run it.

    python packaging/run.py demo              open the example observation and separate it
    python packaging/run.py test [ARGS]       run the tests; ARGS go to pytest
    python packaging/run.py benchmark NAME    run one of tests/benchmarks
    python packaging/run.py docs [FOLDER]     build the manual as a site, by default in build/manual
    python packaging/run.py ARGS              run `unweave ARGS`

The environment is .venv in the project's folder, with the versions in constraints.txt, or on older systems the
last ones built for them.
"""

# Any Python must be able to read this file far enough to say that it is too old: no f-strings, no pathlib.

import contextlib
import errno
import hashlib
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import time

# What is supported follows from the wheels of PyTorch and Qt.
OLDEST_PYTHON, NEWEST_PYTHON = (3, 11), (3, 14)
SUPPORTED = (
    "Unweave runs with Python {}.{} to {}.{}, on Linux with glibc 2.28 or newer (x86-64 or 64-bit Arm), on macOS 12 or "
    "newer with Apple silicon, and on Windows (x86-64).".format(*(OLDEST_PYTHON + NEWEST_PYTHON))
)
QT_6_7 = {"PyQt6": "==6.7.1", "PyQt6-Qt6": "==6.7.3"}
QT_6_9 = {"PyQt6": "==6.9.1", "PyQt6-Qt6": "==6.9.2"}
TORCH_2_11 = {"torch": "==2.11.0", "setuptools": "<82"}
# By system and processor: the oldest glibc or macOS, the first that takes the pinned versions, and those used before.
SYSTEMS = {
    ("Linux", "x86_64"): ((2, 28), (2, 34), QT_6_9),
    ("Linux", "aarch64"): ((2, 28), (2, 39), QT_6_7),
    ("Darwin", "arm64"): ((12,), (14, 4), dict(QT_6_9, **TORCH_2_11)),
}
WINDOWS = os.name == "nt"
ROOT = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
CONSTRAINTS = os.path.join("packaging", "constraints.txt")
ENVIRONMENT = os.path.join(ROOT, ".venv")
PROGRAMS = os.path.join(ENVIRONMENT, "Scripts" if WINDOWS else "bin")
PYTHON = os.path.join(PROGRAMS, "python.exe" if WINDOWS else "python")
UNWEAVE = os.path.join(PROGRAMS, "unweave.exe" if WINDOWS else "unweave")
# Empty while a set-up is under way; afterwards it holds the digests of the folder's name and of the pinned versions.
STAMP = os.path.join(ENVIRONMENT, "unweave-stamp")


def say(message):
    sys.stderr.write(message + "\n")
    sys.stderr.flush()


def fail(message, status=1):
    say(message)
    sys.exit(status)


def unsupported(reason):
    fail("{} {}".format(reason, SUPPORTED))


def check_python():
    version = tuple(sys.version_info[:2])
    advice = "Run this script with another (https://www.python.org/downloads/)."
    if version < OLDEST_PYTHON:
        needed = "Unweave needs Python {}.{} or newer, and this is Python {}.{}."
        unsupported(needed.format(*(OLDEST_PYTHON + version)) + " " + advice)
    if version > NEWEST_PYTHON:
        unsupported("Python {}.{} is too new for the PyTorch that Unweave uses. ".format(*version) + advice)
    if platform.python_implementation() != "CPython" or sysconfig.get_config_var("Py_GIL_DISABLED"):
        unsupported("Qt is built only for the standard CPython, and not the free-threaded one. " + advice)
    if sys.maxsize < 2**32 or sysconfig.get_platform() == "win-arm64":
        unsupported("PyTorch is not built for a 32-bit Python, nor for Windows' Arm one. " + advice)


def other_pins():
    """The versions that this system needs in place of the pinned ones. It exits where there are none."""
    check_python()
    system, machine = platform.system(), platform.machine()
    if system == "Windows":
        return {}
    if (system, machine) == ("Darwin", "x86_64"):
        unsupported(
            "PyTorch is no longer built for Intel Macs. On Apple silicon, use an arm64 Python, without Rosetta."
        )
    if (system, machine) not in SYSTEMS:
        unsupported("PyTorch and Qt are not built for {} on {}.".format(system, machine))
    name, text = platform.libc_ver() if system == "Linux" else ("macOS", platform.mac_ver()[0])
    if name not in ("glibc", "macOS"):
        unsupported("PyTorch and Qt are not built for a Linux without glibc, such as Alpine.")
    oldest, current, pins = SYSTEMS[system, machine]
    version = tuple(int(number) for number in re.findall(r"\d+", text))
    if version < oldest:
        unsupported("This system has {} {}, which is too old.".format(name, text))
    return pins if version < current else {}


def constraints_with(pins):
    """The text of constraints.txt, with `pins` in place of its own."""
    with open(os.path.join(ROOT, CONSTRAINTS)) as file:
        kept = [line for line in file.read().splitlines() if line.split("==")[0] not in pins]
    return "\n".join(kept + [name + version for name, version in sorted(pins.items())]) + "\n"


def wanted_stamp():
    pins = hashlib.sha256()
    for name in ("pyproject.toml", CONSTRAINTS):
        with open(os.path.join(ROOT, name), "rb") as file:
            pins.update(file.read())
    return [hashlib.sha256(os.fsencode(ROOT)).hexdigest(), pins.hexdigest()]


def found_stamp():
    """None for an environment that this script did not make."""
    try:
        with open(STAMP) as file:
            return file.read().split()
    except OSError:
        return None


def write_stamp(words):
    with open(STAMP, "w") as file:
        file.write(" ".join(words))


def is_ready():
    return found_stamp() == wanted_stamp() and os.path.exists(PYTHON) and os.path.exists(UNWEAVE)


@contextlib.contextmanager
def alone():
    """Wait for any other set-up of this folder. The system lifts the lock when a process dies."""
    with open(os.path.join(ROOT, ".venv.lock"), "w") as file:
        waited = False
        while not try_lock(file):
            if not waited:
                say("Waiting for another set-up of this folder to finish.")
            waited = True
            time.sleep(0.5)
        yield


def try_lock(file):
    try:
        if WINDOWS:
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)  # Some network disks have no locks.
    return True


def clean_variables():
    variables = dict(os.environ, PATH=PROGRAMS + os.pathsep + os.environ.get("PATH", ""), VIRTUAL_ENV=ENVIRONMENT)
    for name in ("PYTHONHOME", "PYTHONPATH"):
        variables.pop(name, None)
    if variables.get("UNWEAVE_DATA"):
        variables["UNWEAVE_DATA"] = os.path.abspath(variables["UNWEAVE_DATA"])
    return variables


def succeeds(command):
    # Standard output is kept for the command that the user asked for.
    variables = dict(clean_variables(), PIP_USER="0", PIP_DISABLE_PIP_VERSION_CHECK="1")
    return subprocess.call(command, cwd=ROOT, env=variables, stdin=subprocess.DEVNULL, stdout=sys.stderr) == 0


def set_up(pins):
    wanted, found = wanted_stamp(), found_stamp()
    say("Setting Unweave up in {}. This takes a few minutes, once.".format(ENVIRONMENT))
    if found is None and os.path.exists(PYTHON):
        say("That environment exists already, so the pinned versions are installed into it.")
    elif found is not None and (found[:1] != wanted[:1] or not os.path.exists(PYTHON)):
        # Interrupted, moved, or its Python is gone. The stamp goes last, in case this is interrupted too.
        write_stamp([])
        for entry in os.scandir(ENVIRONMENT):
            if entry.is_dir(follow_symlinks=False):
                shutil.rmtree(entry.path)
            elif entry.path != STAMP:
                os.remove(entry.path)
    if found is not None or not os.path.exists(PYTHON):
        os.makedirs(ENVIRONMENT, exist_ok=True)
        write_stamp([])
    base = getattr(sys, "_base_executable", sys.executable)
    if not os.path.exists(PYTHON) and not succeeds([base, "-m", "venv", ENVIRONMENT]):
        fail("Python could not make an environment. On Debian and Ubuntu: sudo apt-get install python3-venv")
    constraints = CONSTRAINTS
    if pins:
        say("This system is too old for some pinned versions, so it gets earlier ones: " + ", ".join(sorted(pins)))
        constraints = os.path.join(".venv", "constraints.txt")
        with open(os.path.join(ROOT, constraints), "w") as file:
            file.write(constraints_with(pins))
    project = ".[dask,dev,docs,xspec]"
    if not succeeds([PYTHON, "-m", "pip", "install", "--constraint", constraints, "--editable", project]):
        fail("The packages could not be installed; pip's messages above say why. Run the same command to try again.")
    write_stamp(wanted)


def benchmark_names():
    files = os.listdir(os.path.join(ROOT, "tests", "benchmarks"))
    return sorted(name[:-3] for name in files if name.endswith(".py") and not name.startswith("_"))


def plan(arguments):
    """The command to run, and the folder to run it in."""
    # Tests and benchmarks run in the project, so the caller's paths are made absolute.
    rest = [os.path.abspath(word) if is_path(word) else word for word in arguments[1:]]
    if arguments[:1] == ["test"]:
        return [PYTHON, "-P", "-m", "pytest"] + rest, ROOT
    if arguments[:1] == ["benchmark"]:
        if len(arguments) < 2 or arguments[1] not in benchmark_names():
            fail("Name one of the benchmarks: {}.".format(", ".join(benchmark_names())), 2)
        return [PYTHON, "-m", "benchmarks." + arguments[1]] + rest[1:], os.path.join(ROOT, "tests")
    if arguments[:1] == ["docs"]:
        site = os.path.abspath(arguments[1]) if arguments[1:] else os.path.join(ROOT, "build", "manual")
        return [PYTHON, "-P", "-m", "sphinx", "--fail-on-warning", "--fresh-env", "docs", site], ROOT
    return [UNWEAVE] + arguments, os.getcwd()


def is_path(word):
    """Whether an argument of pytest's names a file, as opposed to a word that happens to be a folder's name too."""
    name = word.split("::")[0]
    return os.path.exists(name) and (name == "tests" or any(mark in name for mark in "./\\"))


def main(arguments):
    if sys.version_info < OLDEST_PYTHON:
        check_python()
    command, folder = plan(arguments)
    try:
        if not is_ready():
            pins = other_pins()
            with alone():
                if not is_ready():
                    set_up(pins)
    except KeyboardInterrupt:
        fail("Set-up was interrupted. Run the same command to start it again.", 130)
    except OSError as error:
        fail("Set-up failed: {}. Unweave needs to write in {}.".format(error, ROOT))
    variables = clean_variables()
    os.chdir(folder)
    if not WINDOWS:
        os.execve(command[0], command, variables)
    signal.signal(signal.SIGINT, lambda *_: None)  # The child gets Ctrl-C too, and answers for both.
    sys.exit(subprocess.call(command, env=variables))


if __name__ == "__main__":
    main(sys.argv[1:])
