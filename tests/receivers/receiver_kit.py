"""A radio that can be made to fail, and a board that reaches straight into the world."""

from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import rishil
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil_sim.emulators.scpi import serve_scpi
from rishil_sim.emulators.stream import Radio, serve_stream
from rishil_sim.world import World
from scenes import USER, mahalanobis2, paper_scene, rms

QUICK = {"guard_s": 0.01, "timeout_s": 20}


class FaultyRadio(Radio):
    """Set `overflow` or `drop` to a number of samples to lose once, or `paused` to hold frames."""

    overflow = drop = 0
    paused = False
    more_tags = ()  # on every frame

    def __init__(self, signal, distort=lambda samples: samples, **options):
        super().__init__(signal, **{"rate_hz": 200e3, "tone_hz": 20e3, **options})
        self._distort, self._held = distort, []
        self.stamp = False  # the flowgraph was started first, so its first tags are gone

    def frames(self):
        if lost := self.overflow:
            self.overflow, self.taken, self.stamp = 0, self.taken + lost, True
        if lost := self.drop:
            self.drop, self.taken, self.sent = 0, self.taken + lost, self.sent + lost
        self._held += super().frames()
        if self.paused:
            return []
        frames, self._held = self._held, []
        return frames

    def frame(self, samples, tags=()):
        return super().frame(self._distort(samples), tags + self.more_tags)


def preset(name, **changes):
    return scene_from_toml(template(name), name).replace(**changes)


def shape_error(sweep, channel):
    """The RMS difference in the channel's unit, at the best phase, delay and gain. By brute force; zeros are holes."""
    k = np.flatnonzero(sweep)
    taus = np.linspace(-np.pi, np.pi, 2001)
    for _ in range(3):
        turned = sweep[k] * np.exp(1j * taus[:, None] * k)
        best = np.argmax(np.abs(turned @ channel[k].conj()))
        taus = taus[best] + np.linspace(-1, 1, 41) * (taus[1] - taus[0])
    gain = np.vdot(channel[k], turned[best]) / np.vdot(channel[k], channel[k])
    return rms(np.abs(turned[best] / gain - channel[k]))


def steady(value=100.0, **options):
    return FaultyRadio(lambda: value, **options)


@contextmanager
def listening(radio, scene=None, sink="pub", key=b"", **options):
    scene = (scene or paper_scene()).replace(receiver=QUICK | options)
    with serve_stream(radio.frames, sink, key) as at, rishil.open_receiver(f"gnuradio:{at}", scene) as receiver:
        yield receiver


def board_of(world, on_slot=lambda slot: None):
    """`on_slot` is called with the count of earlier calls, after each profile has been applied."""
    calls = iter(range(10**6))
    return SimpleNamespace(apply=lambda states: (world.hold(states), on_slot(next(calls))))


@cache
def plan(slots=24, offset_hz=0):
    return rishil.design(paper_scene(unknowns={"max_frequency_offset_hz": offset_hz}), USER, radius=0.05, slots=slots)


def streamed_fix(radio=None, on_slot=lambda radio, slot: None, offset_hz=0, lit=True, **options):
    """A fix through a `FaultyRadio` with the options `radio`. Unless `lit`, the tone is weak until slot 0."""
    scene = paper_scene(unknowns={"max_frequency_offset_hz": offset_hz})
    world = World(scene)
    if lit:
        world.hold(max(plan().states, key=lambda states: world.hold(states) or abs(world.signal())))
    source = FaultyRadio(world.signal, **(radio or {}))
    board = board_of(world, lambda slot: on_slot(source, slot))
    with listening(source, scene, **options) as receiver:
        return rishil.run(scene, board, receiver, plan=plan(offset_hz=offset_hz))


def is_right(fix, peb_m=None):
    return fix.trusted and np.linalg.norm(fix.position_m - USER) < 5 * (peb_m or plan().peb_m)


def is_near(position_m, user_m):
    """As radios that share no clock can place a user: to a degree in direction, and coarsely in range."""
    cosine = np.dot(position_m, user_m) / np.linalg.norm(position_m) / np.linalg.norm(user_m)
    return cosine > np.cos(np.radians(1)) and np.linalg.norm(np.subtract(position_m, user_m)) < 0.3


def is_honest(fix):
    """Not trusted, or within an ellipsoid that a right covariance leaves once in thousands of runs."""
    return not fix.trusted or mahalanobis2(fix, USER) < 30


@contextmanager
def connected(answer, driver="vna", scene=None, **options):
    """The driver, on an instrument whose reply to each line is `answer(line)`."""
    scene = (scene or paper_scene()).replace(receiver=options)
    with serve_scpi(answer) as at, rishil.open_receiver(f"{driver}:{at}", scene) as receiver:
        yield receiver


def logged(answer, exchanges):
    """`answer`, with each line and its reply appended to `exchanges`."""

    def answer_and_log(line):
        exchanges.append((line, reply := answer(line)))
        return reply

    return answer_and_log


def visa_address(endpoint):
    pytest.importorskip("pyvisa_py", reason="the vna extra is not installed")
    return f"TCPIP0::127.0.0.1::{endpoint.rpartition(':')[2]}::SOCKET"
