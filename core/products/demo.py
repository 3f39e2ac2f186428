"""The run that `unweave demo` shows."""

from unweave.core.io.load import example_source
from unweave.core.models.library import parse_model
from unweave.core.separation.recipe import Recipe, blind_components


def demo_recipe() -> Recipe:
    """MSH 15-52 as a power law and one free component."""
    return Recipe(source=example_source(), components=blind_components(2), identify=(parse_model("powerlaw"),))
