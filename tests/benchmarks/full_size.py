"""A MUSE-size cube and a deep event list: time and peak private memory, each in a fresh process (Linux only).

The files take 3 GB of the temporary folder. Name steps to run only those: quick, cube, command, reading, events,
many-events.
"""

import multiprocessing
import re
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from support.observations import SKY, WAVE, header, write_events

CHANNELS, SIDE, EVENTS = 3700, 320, 50_000_000
STEPS = ("quick", "cube", "command", "events")


def muse_scene(side):
    """The spectra and maps of a galaxy's stars, its gas and a foreground star."""
    channel, (y, x) = np.arange(CHANNELS) / CHANNELS, np.mgrid[:side, :side] / side
    lines = sum(height * np.exp(-0.5 * ((channel - at) / 0.0006) ** 2) for at, height in ((0.1, 20), (0.42, 60)))
    spectra = np.array([1 + channel - 0.3 * np.sin(40 * channel) ** 20, lines + 0.02, np.exp(-2 * channel)])

    def blob(x0, y0, width):
        return np.exp(-0.5 * ((x - x0) ** 2 + (y - y0) ** 2) / width**2)

    knots = sum(blob(*place, 0.012) for place in np.random.default_rng(1).uniform(0.2, 0.8, (25, 2)))
    return spectra, np.array([6 * blob(0.5, 0.5, 0.1), 3 * knots, 40 * blob(0.3, 0.65, 0.01)])


def write_muse(path, side):
    """DATA and STAT, a plane at a time, with a NaN border and one NaN in a thousand voxels."""
    (spectra, maps), random = muse_scene(side), np.random.default_rng(0)
    y, x = np.abs(np.mgrid[:side, :side] / side - 0.5)
    border = (np.maximum(x, y) > 0.48) | (x + y > 0.85)
    sky = 1 + 4 * (random.uniform(size=CHANNELS) < 0.05)
    fits.PrimaryHDU().writeto(path, overwrite=True)
    for name in ("DATA", "STAT"):
        cards = fits.ImageHDU(np.zeros((1, 1, 1), np.float32), header(SKY, WAVE), name=name).header
        cards.update(NAXIS1=side, NAXIS2=side, NAXIS3=CHANNELS, BUNIT="10**(-20)*erg/s/cm**2/Angstrom")
        holes = np.random.default_rng(2)
        with fits.StreamingHDU(str(path), cards) as stream:
            for channel in range(CHANNELS):
                signal = np.tensordot(spectra[:, channel], maps, 1).astype(np.float32)
                plane = np.float32(sky[channel]) + signal / 20
                if name == "DATA":
                    plane = signal + np.sqrt(plane) * random.standard_normal(plane.shape, np.float32)
                plane[border] = np.nan
                plane.flat[holes.integers(plane.size, size=plane.size // 1000)] = np.nan
                stream.write(plane)


def write_deep_field(path, count):
    """Rows of 32 bytes, as wide as Chandra's, over 2,048 sky pixels, with a few far strays."""
    random, step = np.random.default_rng(0), 1_000_000
    one = np.zeros(1, np.float32)
    others = {"time": np.zeros(1), "pi": np.zeros(1, np.int32), "pha": np.zeros(1, np.int32)}
    write_events(path, one, one, energy=(one, "eV"), status=np.zeros((1, 4), np.uint8), **others)
    with fits.open(path) as hdus:
        start, cards, rows = hdus.fileinfo(1)["hdrLoc"], hdus[1].header, np.zeros(step, hdus[1].data.dtype.descr)
    cards["NAXIS2"] = count
    with path.open("r+b") as file:
        file.seek(start)
        file.write(cards.tostring().encode())
        for _ in range(count // step):
            for name in "xy":
                rows[name] = 3072 + 2048 * random.random(step, np.float32)
                rows[name][::4] = 4000 + 150 * random.standard_normal(step // 4, np.float32)
                rows[name][::100_000] = 1
            rows["energy"] = 300 + 2000 * random.standard_exponential(step, np.float32)
            file.write(rows.data)
        file.write(bytes(-file.tell() % 2880))


def separate_cube(path, refine=True):
    from unweave.core import load, separate

    start = time.perf_counter()
    cube = load(path)
    opened = time.perf_counter() - start
    result, true = separate(cube, 3, refine=refine), muse_scene(2)[0]
    found = result.spectra
    cosines = np.abs(true @ found.T) / np.outer(np.linalg.norm(true, axis=1), np.linalg.norm(found, axis=1))
    angle = np.degrees(np.arccos(min(cosines.max(axis=1).min(), 1)))
    return f"opened in {opened:.1f} s; spectra within {angle:.1f}° of the truth; {len(result.points)} point sources"


def run_command(path):
    from unweave.app.cli.main import run

    assert run(["separate", str(path), "-n", "3", "--workers", "1", "-q", "-o", str(path.with_name("out.fits"))]) == 0
    return "with its verdict, and saved"


def read_cube(path):
    from unweave.core import load

    start = time.perf_counter()
    cube = load(path)
    opened = time.perf_counter()
    for _ in cube.blocks():
        pass
    return f"opened in {opened - start:.1f} s; one pass takes {time.perf_counter() - opened:.1f} s"


def bin_events(path):
    from unweave.core import load

    return "default binning, " + " × ".join(map(str, load(path).shape))


def watched(work, path):
    """Seconds, CPU seconds, the peak of private memory in GB, and what the work says."""
    peak, finished = 0, threading.Event()

    def watch():
        nonlocal peak
        while not finished.wait(0.01):
            peak = max(peak, int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1]))

    threading.Thread(target=watch, daemon=True).start()
    start, cpu = time.perf_counter(), time.process_time()
    remark = work(path)
    finished.set()
    return time.perf_counter() - start, time.process_time() - cpu, peak * 1024 / 1e9, remark


def measure(name, write, sizes, work, limit):
    times = []
    for size in sizes:
        with tempfile.TemporaryDirectory(prefix="unweave-benchmark-") as folder:
            path = Path(folder, "input.fits")
            write(path, size)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, cpu, memory, remark = pool.submit(watched, work, path).result()
            target = f" (target {limit} s)" if limit and size == sizes[-1] else ""
            print(
                f"{name}, {path.stat().st_size / 1e9:.2f} GB: {seconds:.1f} s{target}, {cpu:.1f} s of CPU, "
                f"{memory:.2f} GB of private memory (target 1); {remark}",
                flush=True,
            )
        times.append(seconds)
    if len(times) > 1:
        print(f"{name}: from a tenth to the full size, time grows {times[1] / times[0]:.1f} times (target 12)")


def main(steps=STEPS):
    sides = round(SIDE / np.sqrt(10)), SIDE
    known = {
        "quick": ("cube, in a quick run", write_muse, sides, partial(separate_cube, refine=False), 60),
        "cube": ("cube, loaded and fitted", write_muse, sides, separate_cube, 76),
        "command": ("cube, by the command", write_muse, sides, run_command, 108),
        "reading": ("cube, loaded and read once", write_muse, sides, read_cube, None),
        "events": ("5 and 50 million events", write_deep_field, (EVENTS // 10, EVENTS), bin_events, 20),
        "many-events": ("300 million events", write_deep_field, (6 * EVENTS,), bin_events, None),
    }
    for step in steps:
        measure(*known[step])


if __name__ == "__main__":
    main(sys.argv[1:] or STEPS)
