"""A power meter or a spectrum analyzer at `scpi:tcp://HOST:PORT`, or at `scpi:` and any VISA resource.

It is sent the user's own commands, and each slot gives one power. The options are explained in docs/receivers.md. The
other modules here speak SCPI for the network analyzers too.
"""

from collections.abc import Sequence

from rishil.model.errors import InputError, unknown_name
from rishil.model.scene import Scene
from rishil_drivers.links import require_positive
from rishil_drivers.receivers import refuse_band
from rishil_drivers.receivers.scpi.links import link_to
from rishil_drivers.receivers.scpi.meter import MILLIWATTS, Combine, PowerMeter, is_query
from rishil_drivers.receivers.scpi.session import Session

__all__ = ["open_receiver"]


def open_receiver(
    rest: str,
    scene: Scene,
    *,
    setup: str | list[str] | None = None,
    query: str | list[str] = "READ?",
    unit: str = "dBm",
    combine: Combine | None = None,
    error_query: str = "SYST:ERR?",
    visa_library: str = "",
    timeout_s: float = 5.0,
) -> PowerMeter:
    refuse_band(scene, "the scpi receiver reads power")
    require_positive(timeout_s=timeout_s)
    units = {name.lower(): name for name in MILLIWATTS}
    if unit.lower() not in units:
        raise unknown_name("unit", unit, MILLIWATTS)
    setup_lines, query_lines = _lines("setup", setup or [], scene), _lines("query", query, scene)
    if not query_lines or not is_query(query_lines[-1]):
        raise InputError('`query` under [receiver] must end in the query that returns the power, such as "READ?"')
    session = Session(link_to(rest, "scpi", visa_library), f"the instrument at {rest}", timeout_s)
    try:
        return PowerMeter(
            session, setup_lines, query_lines, unit=units[unit.lower()], combine=combine, error_query=error_query
        )
    except BaseException:
        session.close()
        raise


def _lines(option: str, commands: str | Sequence[str], scene: Scene) -> list[str]:
    """The commands one to a line, with the carrier filled in."""
    text = commands if isinstance(commands, str) else "\n".join(commands)
    text = text.replace("{carrier_hz}", str(round(scene.carrier_hz)))
    if "{" in text or not text.isascii():
        raise InputError(f"`{option}` under [receiver] must be ASCII text, and its only placeholder is {{carrier_hz}}")
    return [line.strip() for line in text.splitlines() if line.strip()]
