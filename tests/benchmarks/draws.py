"""How long simulated error bars take on the example, and whether their memory grows with the number of draws.

The argument is the number of draws that are timed.
"""

import sys
import time
import tracemalloc

from unweave.core import separate
from unweave.core.io.load import example_source, load_source
from unweave.core.parallel import has_dask, workers
from unweave.core.separation.uncertainty.errors import with_errors


def timed(name, cube, result, draws):
    wall = time.perf_counter()
    with_errors(cube, result, draws)
    wall = time.perf_counter() - wall
    print(f"{draws} draws of {name} of MSH 15-52 in one process: {wall:.1f} s, {wall / draws:.2f} s each", flush=True)
    if has_dask():
        wall = time.perf_counter()
        with workers(count=2):
            with_errors(cube, result, draws)
        print(f"  on two workers, with their start: {time.perf_counter() - wall:.1f} s", flush=True)


def main(draws=100):
    cube = load_source(example_source())
    print("Target: 0.3 s for each draw of a quick run.")
    timed("a quick run", cube, separate(cube, 2, models=["powerlaw"], refine=False), draws)
    wall = time.perf_counter()
    result = separate(cube, 2, models=["powerlaw"])
    print(f"The full fit itself takes {time.perf_counter() - wall:.1f} s.", flush=True)
    timed("the full fit", cube, result, draws)
    for count in (10, 30):
        tracemalloc.start()
        with_errors(cube, result, count)
        print(f"Peak memory of {count} draws of it: {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB", flush=True)
        tracemalloc.stop()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
