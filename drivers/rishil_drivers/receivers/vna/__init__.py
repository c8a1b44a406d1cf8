"""A vector network analyzer through PyVISA, at `vna:tcp://HOST:PORT` or `vna:` and any VISA resource.

Its family is found from its identity, and its frequency is the scene's carrier. The options are explained in
docs/receivers.md.
"""

from typing import Annotated

from pydantic import Field

from rishil.model.scene import Scene
from rishil_drivers.links import require_positive
from rishil_drivers.receivers.vna.receiver import Analyzer
from rishil_drivers.receivers.vna.visa import Session

__all__ = ["open_receiver"]


def open_receiver(
    rest: str,
    scene: Scene,
    *,
    dialect: str | None = None,
    parameter: Annotated[str, Field(pattern=r"^S[1-9][1-9]$")] = "S21",
    if_bandwidth_hz: float = 1000.0,
    power_dbm: Annotated[float, Field(ge=-150, le=40)] | None = None,
    power_only: bool = False,
    visa_library: str = "",
    timeout_s: float = 5.0,
) -> Analyzer:
    require_positive(if_bandwidth_hz=if_bandwidth_hz, timeout_s=timeout_s)
    session = Session(rest, visa_library, timeout_s + 4 / if_bandwidth_hz)  # a narrow bandwidth slows the sweep
    try:
        return Analyzer(
            session,
            scene.carrier_hz,
            dialect=dialect,
            parameter=parameter,
            if_bandwidth_hz=if_bandwidth_hz,
            power_dbm=power_dbm,
            power_only=power_only,
        )
    except BaseException:
        session.close()
        raise
