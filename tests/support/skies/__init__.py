"""Four kinds of sky on which no rule of the solver was tuned. None of Unweave's models goes into them.

    sky = SKIES["remnant"](TUNING[0])
    result = separate(sky.cube, sky.n, models=sky.models)

A seed sets the morphology, the brightness and the noise. Channels and model ranges never change, so that models are
trained once. Every generator takes `side`, in pixels, and `gradients`. Switching an effect off leaves the rest of the
sky as it was.

Develop on the TUNING seeds. The SCORING seeds are for reporting only.
"""

from support.skies.lines import disc, galaxy
from support.skies.truth import Sky
from support.skies.xray import cluster, remnant

__all__ = ["SCORING", "SKIES", "TUNING", "Sky", "cluster", "disc", "galaxy", "remnant"]

SKIES = {"remnant": remnant, "cluster": cluster, "disc": disc, "galaxy": galaxy}
TUNING = range(1000)
SCORING = range(9000, 10_000)
