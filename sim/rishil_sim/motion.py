"""Where the simulated users are, at any time since the world began."""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import partial

import numpy as np

from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.simulation import Circle, Waypoint
from rishil_sim.hardware import Point
from rishil_sim.room import check_inside

Route = Callable[[float], Point]  # seconds to metres


def routes(scene: Scene, default: Point | None = None) -> list[Route]:
    """One for each user. Only the first can move. If the scene places none, one rests at `default`, or else in the
    middle of the region."""
    simulation = scene.simulation
    resting = [rest(scene, user) for user in simulation.user_m]
    if simulation.path_m:
        for _, *point in simulation.path_m:
            _check_in_front(scene, tuple(point))
            _check_in_room(scene, tuple(point))
        return [partial(_along, [time_s for time_s, *_ in simulation.path_m], simulation.path_m), *resting[1:]]
    if circle := simulation.circle:
        for surface in scene.surfaces:
            nearest = math.atan2(-surface.normal[1], -surface.normal[0])
            _check_in_front(scene, _on_circle(circle, nearest))
        for quarter in range(4):  # where it comes nearest to the walls
            _check_in_room(scene, _on_circle(circle, quarter * math.pi / 2))
        return [lambda time_s: _on_circle(circle, time_s * circle.speed_m_s / circle.radius_m), *resting[1:]]
    if resting:
        return resting
    if default:
        return [rest(scene, default)]
    if scene.region is None:
        raise InputError("the simulator needs a user: give --user, or `user_m` under [simulation]")
    return [rest(scene, tuple(np.add(scene.region.min_m, scene.region.max_m) / 2))]


def rest(scene: Scene, point: Point) -> Route:
    """The route of a user who stays at `point`."""
    _check_in_front(scene, point)
    _check_in_room(scene, point)
    return lambda _: point


def _along(times_s: list[float], waypoints: tuple[Waypoint, ...], time_s: float) -> Point:
    after = bisect_right(times_s, time_s)
    if after in (0, len(times_s)):
        return waypoints[max(after - 1, 0)][1:]
    (start_s, *start), (end_s, *end) = waypoints[after - 1 : after + 1]
    share = (time_s - start_s) / (end_s - start_s)
    return tuple(a + share * (b - a) for a, b in zip(start, end, strict=True))


def _on_circle(circle: Circle, angle: float) -> Point:
    x, y, z = circle.centre_m
    return x + circle.radius_m * math.cos(angle), y + circle.radius_m * math.sin(angle), z


def _check_in_room(scene: Scene, point: Point) -> None:
    if scene.simulation.room:
        check_inside(scene.simulation.room, point, "the simulated user")


def _check_in_front(scene: Scene, point: Point) -> None:
    if any(np.subtract(point, surface.position_m) @ surface.normal <= 0 for surface in scene.surfaces):
        where = ", ".join(f"{x:g}" for x in np.round(point, 9))
        raise InputError(f"the simulated user ({where}) is behind the surface; move it to the `normal` side")
