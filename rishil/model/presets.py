"""Published surfaces: what `preset` fills in at a given carrier."""

from typing import Any

import numpy as np

from rishil.model.errors import InputError, unknown_name

# Open Source RIS at normal incidence, relative to a metal plate: Heinrichs, Sezgin and Kronberger, IEEE ISAP 2023,
# Fig. 3. MHz, then dB and unwrapped degrees for state 0 and for state 1.
_OPENSOURCERIS = (
    (5100, -1.52, -53.4, -6.34, 58.1),
    (5125, -1.65, -55.4, -5.47, 52.4),
    (5150, -1.75, -57.5, -4.78, 47.5),
    (5175, -1.82, -60.1, -4.24, 43.2),
    (5200, -1.88, -63.2, -3.80, 39.3),
    (5225, -1.94, -66.9, -3.44, 35.9),
    (5250, -2.04, -71.3, -3.15, 32.8),
    (5275, -2.18, -76.4, -2.90, 30.0),
    (5300, -2.37, -82.0, -2.70, 27.4),
    (5325, -2.62, -88.3, -2.52, 25.0),
    (5350, -2.91, -95.2, -2.38, 22.8),
    (5375, -3.24, -102.8, -2.25, 20.8),
    (5400, -3.59, -111.2, -2.15, 18.8),
    (5425, -3.95, -120.6, -2.05, 17.0),
    (5450, -4.30, -130.9, -1.97, 15.1),
    (5475, -4.62, -142.3, -1.90, 13.3),
    (5500, -4.89, -154.5, -1.85, 11.5),
    (5525, -5.09, -167.4, -1.83, 9.7),
    (5550, -5.18, -180.6, -1.82, 7.9),
    (5575, -5.16, -193.5, -1.83, 6.2),
    (5600, -5.04, -205.8, -1.86, 4.5),
    (5625, -4.84, -217.2, -1.90, 2.9),
    (5650, -4.57, -227.5, -1.95, 1.3),
    (5675, -4.26, -236.7, -2.01, -0.4),
    (5700, -3.92, -244.8, -2.07, -2.0),
    (5725, -3.57, -252.1, -2.15, -3.8),
    (5750, -3.21, -258.7, -2.25, -5.7),
    (5775, -2.87, -264.8, -2.37, -7.6),
    (5800, -2.56, -270.4, -2.52, -9.7),
    (5825, -2.29, -275.6, -2.71, -11.9),
    (5850, -2.07, -280.3, -2.93, -14.2),
    (5875, -1.89, -284.6, -3.19, -16.7),
    (5900, -1.74, -288.5, -3.50, -19.4),
)


def preset_surface(name: str, carrier_hz: float) -> dict[str, Any]:
    """The keys of `[surface]` that the preset supplies."""
    if name != "opensourceris":
        raise unknown_name("preset", str(name), ["opensourceris"])
    mhz, *columns = np.array(_OPENSOURCERIS).T
    if not mhz[0] <= round(carrier_hz / 1e6, 3) <= mhz[-1]:
        raise InputError(
            f"the states of preset {name!r} are known from {mhz[0] / 1e3:g} to {mhz[-1] / 1e3:g} GHz, "
            f"but the carrier is {carrier_hz / 1e9:g} GHz"
        )
    values = [round(float(np.interp(carrier_hz / 1e6, mhz, column)), 3) for column in columns]
    states = [(values[i], round((values[i + 1] + 180) % 360 - 180, 3)) for i in (0, 2)]
    return {"rows": 16, "columns": 16, "pitch_m": (0.020, 0.013), "states": states}
