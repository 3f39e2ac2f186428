"""A run as plain data."""

from collections.abc import Mapping
from numbers import Integral
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from unweave.core.data.doppler import Systemic
from unweave.core.data.preparation import Source
from unweave.core.models.reference import ModelRef
from unweave.core.plain import Plain

RECIPE_VERSION = 2
MAX_COMPONENTS = 30
MIN_DRAWS, MAX_DRAWS = 10, 100_000

Method = Literal["sgmca", "paper", "gmca", "nearest", "hals", "snmf"]
NoiseChoice = Literal["auto", "gaussian", "per-channel", "poisson", "variance"]
Index = Annotated[int, Field(ge=0)]
Initial = Literal["sparse", "pure-pixel"]
PriorChoice = Literal["auto", "sparse", "min-volume"]


class Settings(Plain):
    """The solver's options. ``None`` leaves a choice to the data; the result's notes say what was chosen.

    ``points`` is "auto", "none", or a file that lists the point sources. Without ``refine``, a run stops after its
    start. ``systemic`` is the velocity or redshift that velocities are shown from. A `Tie` keeps its own.
    """

    method: Method = "sgmca"
    noise: NoiseChoice = "auto"
    initial: Initial = "sparse"
    prior: PriorChoice = "auto"
    scales: Annotated[int, Field(ge=1, le=8)] | None = None
    nonnegative_maps: bool | None = None
    nonnegative_spectra: bool | None = None
    give_way: bool = True
    points: Annotated[str, Field(min_length=1)] = "auto"
    refine: bool = True
    seed: Annotated[int, Field(ge=0)] = 0
    systemic: str | None = None

    @field_validator("systemic", mode="before")
    @classmethod
    def _readable(cls, given: object) -> str | None:
        return None if given is None else str(Systemic.read(given))

    @property
    def fits(self) -> bool:
        """Whether the start is followed by the full fit."""
        return self.refine and self.method == "sgmca"


def settings_of_version_1(given: Mapping[str, Any]) -> dict[str, Any]:
    """With what version 1 meant by leaving settings out: no point sources, and no choice of the maps' prior."""
    return {"points": "none"} | ({} if given.get("initial") == "pure-pixel" else {"prior": "sparse"}) | dict(given)


class Component(Plain):
    """One component: free, held to ``model``, or ``fixed`` at its starting spectrum."""

    name: str
    model: ModelRef | None = None
    fixed: bool = False
    start: tuple[float, ...] | None = None

    @model_validator(mode="after")
    def _one_constraint(self) -> Self:
        if self.fixed and (self.start is None or self.model is not None):
            raise ValueError("a fixed component needs a starting spectrum, and cannot have a model too")
        return self


class Varied(Plain):
    """A physical parameter of a modelled component that is to vary over the sky."""

    component: Index
    name: str


class Tie(Plain):
    """The ``components`` have one value of a physical parameter; with none listed, all that have the parameter do.

    Two that are ``opposite`` lie equally far on either side of the ``systemic`` velocity, or of rest.
    """

    name: Annotated[str, Field(min_length=1)]
    components: tuple[Index, ...] = ()
    opposite: bool = False
    systemic: str | None = None

    def __str__(self) -> str:
        """As ``--tie`` takes it."""
        words = ",".join([*map(str, self.components), *["opposite"] * self.opposite])
        return f"{self.name}={words}" if words else self.name


class Knowledge(Plain):
    """What the user knows besides the models.

    ``support`` holds the text of the region outside which a component is 0, and ``smooth`` lists the free components
    whose spectra are smooth.
    """

    tie: tuple[Tie, ...] = ()
    support: dict[Index, str] = {}  # noqa: RUF012  (pydantic copies defaults)
    smooth: tuple[Index, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.tie or self.support or self.smooth)

    def of(self, index: int) -> "Knowledge":
        """The part that may concern one component."""
        return Knowledge(
            tie=tuple(one for one in self.tie if index in one.components or not one.components),
            support={at: text for at, text in self.support.items() if at == index},
            smooth=(index,) * (index in self.smooth),
        )

    def about(self, systemic: str | None) -> Self:
        """With opposite velocities counted from this one."""
        return self.changed(tie=[one.changed(systemic=systemic if one.opposite else None) for one in self.tie])


class Recipe(Plain):
    """Everything that decides a result.

    When every component has a starting spectrum the run continues from them and each keeps its index, so
    a recipe repeats a run without the runs that led up to it. ``identify`` lists models that the solver gives
    to the free components they fit best; in a run without starting spectra those come first, in that order.
    ``vary`` lists the parameters that have maps, or is None for the data to decide. ``errors`` is the number of draws
    for error bars.
    """

    version: Literal[2] = 2
    source: Source | None = None
    settings: Settings = Settings()
    components: Annotated[tuple[Component, ...], Field(min_length=1, max_length=MAX_COMPONENTS)]
    identify: tuple[ModelRef, ...] = ()
    vary: tuple[Varied, ...] | None = None
    knowledge: Knowledge = Knowledge()
    errors: int = 0

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, record: Any) -> Any:
        """Version 1 had only the maps that it names."""
        if not isinstance(record, dict) or record.get("version") != 1 or record["version"] is True:
            return record
        settings = record.get("settings", {})
        settings = settings_of_version_1(settings) if isinstance(settings, dict) else settings
        return {"vary": ()} | record | {"version": RECIPE_VERSION, "settings": settings}

    @field_validator("errors", mode="before")
    @classmethod
    def _enough_draws(cls, draws: object) -> object:
        if not isinstance(draws, Integral) or (draws and not MIN_DRAWS <= int(draws) <= MAX_DRAWS):
            raise ValueError(f"give a number of draws from {MIN_DRAWS} to {MAX_DRAWS}, not {draws!r}. 100 is usual.")
        return int(draws)

    @property
    def model_refs(self) -> tuple[ModelRef, ...]:
        """Every model that the run needs, once for each use."""
        return (*(c.model for c in self.components if c.model is not None), *self.identify)


def blind_components(count: int) -> tuple[Component, ...]:
    """Free components with default names."""
    return tuple(Component(name=f"Component {index}") for index in range(count))
