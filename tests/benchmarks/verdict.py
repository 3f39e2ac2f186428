"""How often the automatic count and the verdict are right. Arguments: the number of cubes, and the first seed."""

import sys

import numpy as np

from support.trials import NOISES, several
from unweave.core import separate, verdict
from unweave.core.separation.subspace.count import scree

CASES = [*((noise, noise, 8_000, (48, 48)) for noise in NOISES), ("few counts", "poisson", 2_000, (96, 96))]


def main(cubes=100, first=1000):
    seeds = range(first, first + cubes)
    print(
        f"{cubes} cubes for each figure. Targets: counts and missing components at least 90%, false alarms at most 10%."
    )
    print(
        f"{'noise':12}", *(f"{f'n = {n}':>6}" for n in (0, 2, 3, 4, 5, 6)), " missing  so named  false alarms  χ² in σ"
    )
    for name, noise, counts, shape in CASES:
        right = [
            np.mean([scree(several(seed, n, noise, counts, shape).cube).suggested == n for seed in seeds])
            for n in (0, 2, 3, 4, 5, 6)
        ]
        short, whole = [], []
        for seed in seeds:
            n = 2 + seed % 5
            cube = several(seed, n, noise, counts, shape).cube
            short.append(verdict(cube, separate(cube, n - 1)))
            whole.append(verdict(cube, separate(cube, n)))
        flagged = [np.mean([not each.good for each in verdicts]) for verdicts in (short, whole)]
        named = np.mean([any(one.code == "missing-component" for one in each.findings) for each in short])
        sigmas = [each.sigma for each in whole]
        print(
            f"{name:12}",
            *(f"{share:6.0%}" for share in right),
            f"{flagged[0]:8.0%} {named:9.0%} {flagged[1]:13.0%}  {np.mean(sigmas):+.1f} ± {np.std(sigmas):.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
