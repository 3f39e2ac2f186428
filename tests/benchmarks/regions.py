"""How often the 68% intervals of `measure` hold the truth in circles on simulated skies, and how long 50 regions take.

Circles lie anywhere, more often where the sky is bright. The skies have no point sources unless asked.
"""

import argparse
import inspect
import time
from collections import defaultdict
from dataclasses import replace

import numpy as np

from support.skies import SCORING, SKIES, TUNING
from unweave.core import family_model, measure, separate

RADII, CIRCLES = (1.5, 3, 6, 12), 12


def pulls(sky, result, rng):
    """Yields a kind of quantity, a radius and (measured − true) / error."""
    y, x = np.indices(sky.maps.shape[1:])
    chances = np.sqrt(sky.maps.sum(axis=0)).ravel()
    centres = rng.choice(chances.size, len(RADII) * CIRCLES, p=chances / chances.sum())
    circles = [(x.flat[at], y.flat[at], radius) for at, radius in zip(centres, RADII * CIRCLES, strict=True)]
    for row in measure(result, "image\n" + "\n".join(f"circle({a + 1},{b + 1},{r})" for a, b, r in circles)):
        (a, b, radius), index = circles[int(row["region"]) - 1], row["component"]
        truth = sky.maps[index] * (np.hypot(x - a, y - b) <= radius) * np.isfinite(result.maps[0])
        yield "fluxes", radius, (row["flux"] - truth.sum()) / row["flux_error"]
        for (owner, name), image in sky.parameters.items():
            if owner == index and name in row.colnames and np.isfinite(row[name]):
                yield "parameters", radius, (row[name] - np.sum(image * truth) / truth.sum()) / row[f"{name}_error"]


def seconds_for_50(result):
    """From a result that has not been measured before, in overlapping circles a fifth of the field wide."""
    side = result.maps.shape[1]
    places = np.random.default_rng(0).uniform(0.1 * side, 0.9 * side, (50, 2))
    start = time.perf_counter()
    measure(replace(result), "image\n" + "\n".join(f"circle({a},{b},{side / 10})" for a, b in places))
    return time.perf_counter() - start


def shares(found):
    def within(kind, radii):
        return np.mean(np.abs([pull for radius in radii for pull in found[kind, radius]]) <= 1)

    return "; ".join(
        f"{kind} {within(kind, RADII):.0%} ({', '.join(f'{within(kind, [radius]):.0%}' for radius in RADII)})"
        for kind in ("fluxes", "parameters")
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", choices=("tuning", "scoring"), default="tuning")
    parser.add_argument("number", nargs="?", type=int, default=12, help="of seeds for each scene")
    parser.add_argument("scenes", nargs="*", help=f"any of {', '.join(SKIES)}; all by default")
    parser.add_argument("--side", type=int, default=48, help="in pixels")
    parser.add_argument("--points", action="store_true", help="keep the skies' point sources")
    args = parser.parse_args()
    print(f"Within 1σ (target: 60 to 76%); in brackets for radii of {RADII} pixels. Target for 50 regions: 2 s.")
    everything = defaultdict(list)
    for name in args.scenes or SKIES:
        options = {"points": args.points} if "points" in inspect.signature(SKIES[name]).parameters else {}
        for gradients in (False, True):
            found, seconds = defaultdict(list), []
            for seed in (TUNING if args.seeds == "tuning" else SCORING)[: args.number]:
                sky = SKIES[name](seed, side=args.side, gradients=gradients, **options)
                result = separate(sky.cube, sky.n, models=[family_model(text, sky.cube) for text in sky.models])
                seconds.append(seconds_for_50(result))
                for kind, radius, pull in pulls(sky, result, np.random.default_rng(seed)):
                    found[kind, radius].append(pull)
                    everything[kind, radius].append(pull)
            label = f"{name}, {'with' if gradients else 'no'} gradients"
            print(f"{label:25}{shares(found)}; 50 regions in at most {max(seconds):.2f} s", flush=True)
    print(f"{'all':25}{shares(everything)}")


if __name__ == "__main__":
    main()
