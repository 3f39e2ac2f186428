"""Ties in the fit. Tied parameters are equal, or opposite, in every pixel: they have one level and one map.

`Newton` eliminates all but one of their levels. Their maps keep splines of their own, under a stiff prior on how they
differ, so that whatever works out errors from the splines knows of the tie.
"""

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.scene import Parameter, Scene
from unweave.core.separation.knowledge.ties import Link

# The prior on the difference of tied maps is this many times as precise as the data are of the maps.
_STIFF = 100.0


def tie_up(scene: Scene) -> None:
    """Set the levels and maps of tied parameters from their leaders'."""
    for link in scene.known.links:
        leader, own = scene.modelled[link.leader[0]], link.leader[1]
        levels = link.coordinates(leader.levels[own])
        maps = link.coordinates(leader.maps[own]) if own in leader.maps else None
        for place, (index, axis) in enumerate(link.members):
            component = scene.modelled[index]
            component.levels[axis] = levels[place]
            if maps is None:
                component.maps.pop(axis, None)
            else:
                component.maps[axis] = maps[place]


def lead_with(scene: Scene, parameter: Parameter, before: float) -> None:
    """Give the map that a search has found for a parameter to those tied to it. Its level was `before`.

    A search finds either of two opposite lines, so each is kept on the side where it was.
    """
    if (link := scene.known.link_of(parameter)) is None:
        return
    place, (index, axis) = link.members.index(parameter), link.leader
    leader, image = scene.modelled[index], link.leading(place, scene.modelled[parameter[0]].maps[parameter[1]])
    if link.pivot is not None:
        pivot = link.parameters[0].coordinate(np.array(link.pivot))
        image = pivot + np.copysign(image - pivot, link.leading(place, before) - pivot)
    leader.maps[axis] = image
    leader.levels[axis] = leader.typical(scene.brightness(parameter[0]))[axis]
    tie_up(scene)


def link_slopes(scene: Scene, link: Link) -> Floats:
    """(members,): the derivatives of their coordinates by the leader's, at its level."""
    return link.slopes(scene.modelled[link.leader[0]].levels[link.leader[1]])


def unit_slopes(scene: Scene, link: Link) -> Floats:
    """`link_slopes`, scaled to unit length. The members' maps are these multiples of one map of the same stiffness."""
    slopes = link_slopes(scene, link)
    return np.asarray(slopes / np.linalg.norm(slopes))


def tied_maps(scene: Scene, mapped: list[Parameter]) -> Floats:
    """(d, d): the projection of these maps on those that keep the ties."""
    projection = np.eye(len(mapped))
    for link in (link for link in scene.known.links if link.leader in mapped):
        places, slopes = [mapped.index(member) for member in link.members], unit_slopes(scene, link)
        projection[np.ix_(places, places)] = np.outer(slopes, slopes)
    return projection


def with_map_ties(scene: Scene, mapped: list[Parameter], information: Floats) -> Floats:
    """Add the stiff prior on the differences of tied maps to their (d, d, pixels) `information`, in place."""
    apart = np.eye(len(mapped)) - tied_maps(scene, mapped)
    for link in (link for link in scene.known.links if link.leader in mapped):
        places = [mapped.index(member) for member in link.members]
        known, block = np.maximum(stacks.diagonal(information)[places], 0).sum(axis=0), np.ix_(places, places)
        information[block] += (
            _STIFF * apart[block][..., None] * (known + np.median(known[known >= known.max() * 1e-12]))
        )
    return information
