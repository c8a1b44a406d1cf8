"""Any of our boards, emulated at an address that its driver opens, with the failures that a test may ask for."""

from collections import Counter
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Self

import numpy as np

from rishil.model.arrays import IntArray
from rishil.model.errors import InputError, unknown_name
from rishil.model.surface import Device, Surface
from rishil.scheduler.registry import board_options
from rishil_drivers.boards import ctlab, openris, opensourceris
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.text import template_of
from rishil_drivers.wire.responder import Latch
from rishil_sim.emulators.ctlab import CtlabEmulator
from rishil_sim.emulators.faults import Faults, FaultyLink
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.emulators.openris import OpenRisEmulator, serve_openris
from rishil_sim.emulators.opensourceris import OpenSourceRisEmulator
from rishil_sim.emulators.pace import hurried, on_serial_line
from rishil_sim.emulators.servers import serve_pty, serve_tcp, serve_zmq
from rishil_sim.emulators.text import EXAMPLE, TEMPLATE_KEYS, TextEmulator
from rishil_sim.emulators.xrifle import XRifleEmulator, plug_in

# By the name of the driver that opens each: the faults that its link can have. Only numbered frames are ever
# duplicated, and neither an OpenRIS's connection nor a vendor's library hands on damaged or late ones.
FAULTS = {
    "serial": ("drop", "corrupt", "duplicate", "delay", "reboot"),
    "zmq": ("drop", "corrupt", "duplicate", "delay", "reboot"),
    "opensourceris": ("drop", "corrupt", "delay", "reboot"),
    "ctlab": ("drop", "corrupt", "delay", "reboot"),
    "openris": ("drop", "reboot"),
    "xrifle": ("drop", "reboot"),
    "text": ("drop", "corrupt", "delay", "reboot"),
}
_STORED_PROFILES = 1024  # so that a usual plan is loaded once
_BAUD = 115_200  # of the OpenSourceRIS and the CTLAB board, and the default of the other two serial drivers
_CHATTER = b"."  # it never ends a line or a frame, so a driver that waits for the end waits for ever


class EmulatedBoard:
    """Serves from the start until it is unplugged. `latch` gets what the board decodes, in its own order and codes.

    `options` are the scene's under [board], from which a text board takes its template. Unless it is to `hurry`, a
    board on a serial line takes the time that its bytes need.
    """

    address: str
    options: dict[str, Any]
    """What its driver requires under [board]."""

    def __init__(
        self,
        kind: str,
        surface: Surface,
        latch: Latch | None = None,
        faults: Faults | None = None,
        options: Mapping[str, Any] | None = None,
        hurry: bool | None = None,
    ) -> None:
        if kind not in FAULTS:
            raise unknown_name("emulated board", kind, FAULTS)
        self.kind, self.options, self._surface, self._latch = kind, {}, surface, latch
        self._baud = None if hurried(hurry) else _baud_of(kind, options or {})
        self._silent, self._banner, self._chatter = False, b"", b""
        self._emulator = self._build(Layout.of(surface), options or {})
        # The vendor's library carries no bytes that we know of: there, a frame is a call.
        feed = getattr(self._emulator, "feed", lambda call: call)
        self._link = FaultyLink(
            feed, self.reboot, self._possible(faults or Faults()), reorders=kind in ("serial", "zmq")
        )
        self._plugged = ExitStack()
        self.address = f"{kind}:{self._plugged.enter_context(self._server())}"

    @property
    def states(self) -> IntArray:
        """What the surface holds, seen from the front."""
        return self._surface.wiring.from_wire(self._wire, self._surface.rows, self._surface.columns)

    @property
    def injected(self) -> Counter[str]:
        return self._link.injected

    def inject(self, faults: Faults) -> None:
        self._link.faults = self._possible(faults)

    def reboot(self) -> None:
        self._banner = self._emulator.reboot() or b""

    def fall_silent(self) -> None:
        """Stay connected, but take in and answer nothing."""
        self._silent = True
        if self.kind == "xrifle":
            self._emulator.answering.clear()

    def chatter(self) -> None:
        """Answer nothing, but send bytes without end, as a board does that has crashed into its debug output."""
        self.fall_silent()
        self._chatter = _CHATTER

    def unplug(self) -> None:
        self._plugged.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.unplug()

    def _possible(self, faults: Faults) -> Faults:
        if impossible := sorted(faults.chosen.keys() - FAULTS[self.kind]):
            raise InputError(
                f"a {self.kind} link has no fault {impossible[0]!r}; it has {', '.join(FAULTS[self.kind])}"
            )
        return faults

    def _show(self, wire: IntArray) -> None:
        self._wire = wire
        if self._latch:
            # A code that no state has, after a reboot or a damaged command, reflects like state 0.
            known = (wire >= 0) & (wire < Layout.of(self._surface).state_count)
            self._latch(np.where(known, wire, 0))

    def _feed(self, data: bytes) -> bytes:
        if self._silent:
            return self._chatter
        reply = self._link.feed(data)
        banner, self._banner = self._banner, b""
        return banner + reply

    def _build(self, layout: Layout, given: Mapping[str, Any]) -> Any:
        match self.kind:
            case "opensourceris":
                layout.require("an OpenSourceRIS", opensourceris.ROWS, opensourceris.COLUMNS, 1)
                return OpenSourceRisEmulator(self._show)
            case "ctlab":
                layout.require("a CTLAB board", ctlab.ROWS, ctlab.COLUMNS, ctlab.BITS)
                return CtlabEmulator(self._show)
            case "openris":
                tiles = list(openris.TILES[: max(1, layout.rows * layout.columns // openris.SIDE**2)])
                layout.number_tiles("an OpenRIS", openris.SIDE, openris.SIDE, tiles, "tiles", openris.TILES)
                self.options = {"tiles": tiles} if len(tiles) > 1 else {}
                return OpenRisEmulator(self._show, (layout.rows, layout.columns))
            case "xrifle":
                layout.require("an XRifle", layout.rows, layout.columns, 1)
                return self._build_xrifle(layout)
            case "text":
                checked = board_options("text", Device.model_validate(given if "reply" in given else EXAMPLE))
                self.options = {key: value for key, value in checked.items() if key in TEMPLATE_KEYS}
                return TextEmulator(self._show, template_of(layout, **self.options))
        return NativeEmulator(self._show, layout.rows, layout.columns, layout.bits, profiles=_STORED_PROFILES)

    def _build_xrifle(self, layout: Layout) -> XRifleEmulator:
        """Modules that touch each other, and report their geometry in whole micrometres, as tlkcore 2.5.1 does."""
        surface = self._surface
        down, across = (surface.modules or (1, 1))[:: -1 if surface.wiring.transpose else 1]
        geometry = {
            "element_spacing": [round(1e6 * pitch_m) for pitch_m in surface.pitch_m],
            "edge_gap_size": [round(1e6 * gap_m / 2) for gap_m in surface.module_gap_m or (0, 0) for _ in range(2)],
        }
        self.options = {"interface": "USB"}
        if down * across > 1:
            self.options["modules"] = list(range(1, down * across + 1))
        return XRifleEmulator(self._show, layout.rows, layout.columns, (down, across), geometry)

    def _server(self) -> AbstractContextManager[str]:
        tick = getattr(self._emulator, "tick", None)

        def unasked() -> bytes:
            return self._chatter

        feed = on_serial_line(self._feed, self._baud) if self._baud else self._feed
        match self.kind:
            case "zmq":
                return serve_zmq(self._feed, tick=tick, unasked=unasked)
            case "openris":
                return serve_openris(self._emulator, self._feed, unasked)
            case "text":
                return serve_tcp(feed, unasked=unasked)
            case "xrifle":
                self._emulator.delivers = lambda: bool(self._feed(b"call"))
                return plug_in(self._emulator)
        return serve_pty(feed, tick=tick, unasked=unasked)


def _baud_of(kind: str, options: Mapping[str, Any]) -> float | None:
    """None for a board that is not on a serial line. The times of those are not published."""
    given = options.get("baud") if kind in ("serial", "text") else None
    if isinstance(given, int | float) and given > 0:
        return given
    return _BAUD if kind in ("serial", "text", "opensourceris", "ctlab") else None
