"""A Wi-Fi card's channel estimates: an ESP32 at `csi:PORT`, or Nexmon at `csi:udp://HOST:PORT`.

The options are explained in docs/receivers.md.
"""

import re
from typing import Annotated

from pydantic import Field

from rishil.model.errors import InputError, unknown_name
from rishil.model.scene import Scene
from rishil_drivers.links import require_positive
from rishil_drivers.receivers.csi.feeds import Esp32, Feed, Nexmon
from rishil_drivers.receivers.csi.packets import FLOAT_CHIPS, INTEGER_CHIPS, MAC
from rishil_drivers.receivers.csi.receiver import CsiReceiver

_CHIPS = (*INTEGER_CHIPS, *FLOAT_CHIPS)


def open_receiver(
    rest: str,
    scene: Scene,
    *,
    sender: str | None = None,
    packets: Annotated[int, Field(ge=1, le=10_000)] = 3,
    guard_s: Annotated[float, Field(ge=0, le=60)] = 0.02,
    timeout_s: float = 5.0,
    baud: int = 921_600,
    dtr: bool = True,
    rts: bool = True,
    chip: str | int | None = None,
    core: Annotated[int, Field(ge=0, le=3)] = 0,
    stream: Annotated[int, Field(ge=0, le=3)] = 0,
) -> CsiReceiver:
    if not scene.band:
        raise InputError("a Wi-Fi card needs a [band] of its subcarriers; `rishil init wifi` writes a scene with one")
    if sender is not None and not re.fullmatch(MAC, sender):
        raise InputError(f"`sender` is a MAC address such as 1a:00:00:00:00:00, not {sender!r}")
    require_positive(timeout_s=timeout_s)
    feed: Feed
    if not rest.startswith("udp:"):
        feed, chain = Esp32(rest, baud, dtr, rts), (0, 0)
    elif chip is None:
        raise InputError(f"Nexmon's values differ by chip; set `chip` under [receiver] to one of {', '.join(_CHIPS)}")
    elif str(chip) not in _CHIPS:
        raise unknown_name("chip", str(chip), _CHIPS)
    else:
        feed, chain = Nexmon(rest, str(chip)), (core, stream)
    try:
        return CsiReceiver(
            feed, scene.band, sender=sender, chain=chain, packets=packets, guard_s=guard_s, timeout_s=timeout_s
        )
    except BaseException:
        feed.close()
        raise
