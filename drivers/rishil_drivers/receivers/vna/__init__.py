"""A vector network analyzer at `vna:tcp://HOST:PORT`, or at `vna:` and any VISA resource.

Its family is found from its identity. It sweeps the scene's band, or else stays at the carrier. The options are
explained in docs/receivers.md.
"""

from typing import Annotated

from pydantic import Field

from rishil.model.scene import Scene
from rishil_drivers.links import require_positive
from rishil_drivers.receivers import refuse_band
from rishil_drivers.receivers.scpi.links import link_to
from rishil_drivers.receivers.scpi.session import Session
from rishil_drivers.receivers.vna.receiver import Analyzer
from rishil_drivers.receivers.vna.setup import set_up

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
    if power_only:
        refuse_band(scene, "`power_only` under [receiver] keeps only the power")
    session = Session(link_to(rest, "vna", visa_library), f"the analyzer at {rest}", timeout_s)
    try:
        sweep = set_up(
            session, scene, dialect=dialect, parameter=parameter, if_bandwidth_hz=if_bandwidth_hz, power_dbm=power_dbm
        )
        return Analyzer(session, sweep, scene.sample_shape, power_only=power_only)
    except BaseException:
        session.close()
        raise
