import time

import numpy as np
import pytest

import rishil
from receivers.receiver_kit import FaultyRadio, board_of, is_right, listening, plan, steady
from rishil.model.errors import SpoiledSlot
from rishil.scheduler import timed
from rishil_sim.emulators.bench import emulated_bench
from rishil_sim.world import World
from scenes import USER, noise, paper_scene, rms, signal

SLOT_S, STEP_S = 1e-3, 1e-3 / 32


def heard(rng, levels, order, clock=1.0, sigma=1.0, offset_hz=0.0):
    """Profile k is just the number k, and gives `levels[k]`. Returns the stream, and the true middles of the slots."""
    played = np.asarray(levels)[timed.framed(np.asarray(order)[:, None])[:, 0]]
    start_s = rng.uniform(0.001, 0.2)
    fine_s = (np.arange(8 * int((start_s + len(played) * SLOT_S * clock + 0.03) / STEP_S)) + 0.5) * STEP_S / 8
    slot = np.clip((fine_s - start_s) // (SLOT_S * clock), -1, len(played) - 1).astype(int)
    stream = np.where(slot < 0, levels[-1], played[slot]) * np.exp(2j * np.pi * offset_hz * fine_s)
    stream, times_s = (series.reshape(-1, 8).mean(1) for series in (stream, fine_s))
    middles_s = start_s + (16.5 + np.arange(len(order))) * SLOT_S * clock
    return stream + sigma * 32**0.5 * noise(rng, len(stream)), times_s, middles_s


@pytest.mark.parametrize("kind", ["random", "cyclic", "one reaches the user", "loud others", "static path", "clean"])
def test_slots_are_cut_whatever_the_start_and_the_boards_clock(kind):
    rng, errors = np.random.default_rng(0), []
    for clock in np.linspace(0.975, 1.025, 9):
        order = np.arange(40) % (4 if kind in ("cyclic", "one reaches the user") else 40)
        levels = 10 * noise(rng, 40) + 300 * (kind == "static path")
        if kind == "one reaches the user":
            levels = 30.0 * (np.arange(40) == rng.integers(4))
        if kind == "loud others":
            levels[order % 10 > 0] *= 30
        offset_hz = 2.0 * (kind != "static path" and kind != "clean")
        stream, times_s, middles_s = heard(rng, levels, order, clock, kind != "clean", offset_hz)
        values, found_s = timed.cut(stream, times_s, 40, SLOT_S, 0)
        np.testing.assert_allclose(found_s, middles_s, atol=0.08 * SLOT_S)
        errors.append(values - levels[order] * np.exp(2j * np.pi * offset_hz * found_s))
    assert rms(np.abs(errors)) < (1e-9 if kind == "clean" else 1.25)  # four fifths of each slot are used: 1.12


def test_a_weak_signal_is_cut_rightly_or_refused():
    rng, outcomes = np.random.default_rng(1), []
    for level in np.repeat([0, 0.5, 1, 2, 4], 8):
        stream, times_s, middles_s = heard(rng, level * noise(rng, 24), np.arange(24), rng.uniform(0.98, 1.02))
        try:
            outcomes.append(np.abs(timed.cut(stream, times_s, 24, SLOT_S, 0)[1] - middles_s).max() < SLOT_S / 2)
        except SpoiledSlot as error:
            assert "timed_slot_s" in str(error)
            outcomes.append(None)
    assert False not in outcomes
    assert (outcomes[:8], outcomes[-8:].count(True) >= 7) == ([None] * 8, True)


def test_a_board_that_stumbles_spoils_the_playback():
    rng = np.random.default_rng(2)
    stream, times_s, middles_s = heard(rng, 30 * noise(rng, 40), np.arange(40))
    at = np.searchsorted(times_s, middles_s[10])
    stream[at : at + 300] = stream[at - 16 : at + 284].copy()
    with pytest.raises(SpoiledSlot, match="changed within"):
        timed.cut(stream, times_s, 40, SLOT_S, 0)


class ExactBoard:
    """Its clock is 1.5 % slow, and it acts on the radio's samples, so this machine's load cannot disturb it."""

    def __init__(self, scene):
        self._scene, self.calls = scene, 0
        self._start, self._period, self._levels = 0, 1, np.array([10.0])
        self.radio = FaultyRadio(lambda: 1.0, distort=self._reflect, noise=False)
        self._rng = np.random.default_rng(0)

    def _reflect(self, tone):
        slot = (self.radio.taken - len(tone) + np.arange(len(tone)) - self._start) // self._period
        level = self._levels[np.clip(slot, 0, len(self._levels) - 1).astype(int)]
        return tone * level[:, None] + 20 * noise(self._rng, len(tone))[:, None]  # 1 over 2 ms

    def apply(self, states):
        raise AssertionError("the slots were played one by one")

    def play_timed(self, profiles, slot_s, *, trigger=False):
        self.calls += 1
        if self.calls == 1:
            raise SpoiledSlot("broken off")
        levels = np.r_[self._levels[-1], signal(self._scene, 1j**profiles, USER)]
        self._start = (time.perf_counter() - self.radio.start_s + 0.02) * self.radio.rate_hz
        self._period, self._levels = 1.015 * slot_s * self.radio.rate_hz, levels
        time.sleep(0.02 + 1.015 * slot_s * len(levels))


def test_the_loop_plays_timed_slots_in_pieces_and_again_when_broken_off():
    scene, journal = paper_scene(), []
    board = ExactBoard(scene)
    with listening(board.radio, timed_slot_s=0.002, sample_rate_hz=200e3) as receiver:
        fix = rishil.run(scene, board, receiver, plan=plan(64), on_slot=lambda: journal.append(1))
    assert is_right(fix, plan(64).peb_m)
    assert (board.calls, len(journal), fix.warnings) == (3, 64, [])


@pytest.mark.slow
def test_the_native_board_and_a_stream_give_a_fix():
    world = World(paper_scene())
    with (
        emulated_bench(world, "zmq") as bench,
        rishil.open_board(bench.boards[0], world.scene) as board,
        listening(FaultyRadio(world.signal), timed_slot_s=0.1) as receiver,  # long, since threads keep poor time
    ):
        assert is_right(rishil.run(world.scene, board, receiver, plan=plan()))


def test_a_board_without_timed_playback_is_named():
    world = World(paper_scene())
    with listening(steady(), timed_slot_s=0.002) as receiver, pytest.raises(rishil.InputError, match="timed playback"):
        rishil.run(world.scene, board_of(world), receiver, plan=plan())
