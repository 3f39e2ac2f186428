"""The default run on the skies of `support.skies`, scored against their truth.

A run is right when every modelled flux is within 10% or 2σ, and wrong when one is off by over 25% and 3σ. A flux with
no error has σ = 0. Map errors are relative L2 norms over the whole field. A parameter's rms is weighted by the true
flux, and takes the component's value wherever no map is shown. Times leave out training and the verdict.
"""

import argparse
import inspect
import time
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from support.skies import SCORING, SKIES, TUNING
from unweave.core import InputError, family_model, separate, verdict

SEEDS = {"tuning": TUNING, "scoring": SCORING}
EFFECTS = ("gradients", "points", "cosmic_rays")
INTERVALS = ("fluxes", "mean parameters", "parameter maps")


@dataclass
class Score:
    """`flux`, `flux_error` and `maps` have an entry for each modelled component, as a share of its truth.

    `points` is the numbers found, true and false. `covered` lists, for each of INTERVALS, what lay within 1σ.
    """

    flux: np.ndarray
    flux_error: np.ndarray
    maps: np.ndarray
    points: tuple
    seconds: float
    warned: bool
    good: bool
    rms: dict = field(default_factory=dict)
    covered: dict = field(default_factory=lambda: defaultdict(list))
    words: tuple = ()

    def within(self, share, sigmas):
        return np.abs(self.flux - 1) <= np.maximum(share, sigmas * self.flux_error)

    @property
    def right(self):
        return self.within(0.1, 2).all()

    @property
    def wrong(self):
        return not self.within(0.25, 3).all()

    def __str__(self):
        fluxes = (f"{f:.3f}" + f"±{e:.3f}" * bool(e) for f, e in zip(self.flux, self.flux_error, strict=True))
        flags = ["WRONG"] * self.wrong + ["warned"] * self.warned + ["bad verdict"] * (not self.good)
        return (
            f"flux {' '.join(fluxes)} | maps {' '.join(f'{each:.2f}' for each in self.maps)} | {_listed(self.rms)} | "
            "points {} of {}, {} false | ".format(*self.points)
            + ", ".join([f"{self.seconds:.1f} s", *flags])
        )


def run(sky):
    models = [family_model(text, sky.cube) for text in sky.models]
    start = time.perf_counter()
    try:
        result = separate(sky.cube, sky.n, models=models)
    except InputError as refusal:
        none, seconds = np.zeros(len(models)), time.perf_counter() - start
        return Score(none, none, none + 1, (0, len(sky.points), 0), seconds, True, False, words=(str(refusal),))
    return score(sky, result, time.perf_counter() - start)


def score(sky, result, seconds=0.0):
    modelled = len(sky.models)
    true, judged = sky.maps[:modelled], verdict(sky.cube, result)
    totals, misses = true.sum((1, 2)), np.nan_to_num(result.denoised_maps[:modelled]) - true
    found = Score(
        flux=np.nansum(result.maps[:modelled], (1, 2)) / totals,
        flux_error=np.array([each.flux_error or 0 for each in result.components[:modelled]]) / totals,
        maps=np.linalg.norm(misses, axis=(1, 2)) / np.linalg.norm(true, axis=(1, 2)),
        points=_points(sky, getattr(result, "points", None)),
        seconds=seconds,
        warned=any(str(note).startswith("Warning: ") for note in result.notes),
        good=judged.good,
        words=(*map(str, result.notes), f"Verdict: {judged}"),
    )
    found.covered["fluxes"] = list(found.within(0, 1)[found.flux_error > 0])
    mapped = {(each.component, each.name): each for each in result.parameter_maps}
    for (k, name), truth in sky.parameters.items():
        mean = next(each for each in result.components[k].parameters if each.name == name)
        values = mean.value
        if mean.error is not None:
            found.covered["mean parameters"].append(abs(mean.value - sky.mean(k, name)) <= mean.error)
        if (image := mapped.get((k, name))) is not None and (shown := np.isfinite(image.values)).any():
            values = np.where(shown, image.values, mean.value)
            found.covered["parameter maps"].append(np.mean((np.abs(values - truth) <= image.error)[shown]))
        label = f"{k}.{name}" if k < 2 else f"{k}.{sky.models[k].partition(':')[0]}.{name}"
        found.rms[label] = np.sqrt(np.average((values - truth) ** 2, weights=sky.maps[k]))
    return found


def _points(sky, table):
    """A true point is found by an entry within half its FWHM, or 1.5 pixels. Every further entry is false."""
    if table is None or not len(table):
        return 0, len(sky.points), 0
    apart = np.hypot(sky.points[:, :1] - np.asarray(table["x"]), sky.points[:, 1:2] - np.asarray(table["y"]))
    found = int((apart.min(1) <= max(1.5, sky.blur / 2)).sum())
    return found, len(sky.points), len(table) - found


def _listed(rms):
    return "rms " + ", ".join(f"{name} {value:.2g}" for name, value in rms.items())


def medians(scores):
    worst = np.median([np.abs(each.flux - 1).max() for each in scores])
    close = np.concatenate([each.within(0.1, 2) for each in scores])
    names = dict.fromkeys(name for each in scores for name in each.rms)
    rms = {name: np.median([each.rms[name] for each in scores if name in each.rms]) for name in names}
    found, true, false = np.median([each.points for each in scores], axis=0)
    return (
        f"worst flux error {worst:.1%}; {close.sum()} of {close.size} fluxes within 10% or 2σ; "
        f"worst denoised map {np.median([each.maps.max() for each in scores]):.2f}; "
        f"points {found:g} of {true:g}, {false:g} false; {np.median([each.seconds for each in scores]):.1f} s\n"
        f"  {_listed(rms)}"
    )


def coverage(scores):
    pooled = {kind: [share for each in scores for share in each.covered[kind]] for kind in INTERVALS}
    shares = (f"{kind} {np.mean(v):.0%} of {len(v)}" if v else f"{kind} none given" for kind, v in pooled.items())
    return "within 1σ: " + ", ".join(shares)


def warnings(scores):
    def share(test):
        return f"{np.mean([bool(test(each)) for each in scores]):.0%}"

    return (
        f"wrong {share(lambda s: s.wrong)} of runs: with no warning note {share(lambda s: s.wrong and not s.warned)}, "
        f"with a good verdict {share(lambda s: s.wrong and s.good)}, "
        f"with both {share(lambda s: s.wrong and s.good and not s.warned)} (target: under 5%)\n"
        f"  right {share(lambda s: s.right)} of runs: with a warning note {share(lambda s: s.right and s.warned)}, "
        f"with a bad verdict {share(lambda s: s.right and not s.good)}, "
        f"with either {share(lambda s: s.right and (s.warned or not s.good))} (target: under 5%)"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", choices=SEEDS, default="tuning")
    parser.add_argument("number", nargs="?", type=int, default=8, help="of seeds for each scene")
    parser.add_argument("scenes", nargs="*", help=f"any of {', '.join(SKIES)}; all by default")
    parser.add_argument("--skip", type=int, default=0, help="leave out this many seeds first")
    parser.add_argument("--without", nargs="+", choices=EFFECTS, default=(), help="effects to switch off")
    parser.add_argument("--each", action="store_true", help="print a line for each run")
    parser.add_argument("--notes", action="store_true", help="and its notes and verdict")
    args = parser.parse_args()
    if set(args.scenes) - set(SKIES):
        parser.error(f"the scenes are {', '.join(SKIES)}")
    everything = []
    for name in args.scenes or SKIES:
        off = {effect: False for effect in args.without if effect in inspect.signature(SKIES[name]).parameters}
        scores = []
        for seed in SEEDS[args.seeds][args.skip :][: args.number]:
            sky = SKIES[name](seed, **off)
            scores.append(run(sky))
            if args.each or args.notes:
                lines = f"  {name} {seed} ({sky.label}): {scores[-1]}", *scores[-1].words * args.notes
                print(*lines, sep="\n      ", flush=True)
        print(f"{name}: {medians(scores)}\n  {coverage(scores)}", flush=True)
        everything += scores
    print(f"all {len(everything)} runs: {coverage(everything)} (target: 60 to 76%)\n  {warnings(everything)}")


if __name__ == "__main__":
    main()
