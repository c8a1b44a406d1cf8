"""What a radio with a clock of its own, such as an SDR or a Wi-Fi card, does to each sweep that it reports."""

from typing import Any

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.scene import Scene

_HEADROOM = 4.0  # full scale over the sweep's RMS value: Wi-Fi cards report values of about 30 in signed bytes


class Radio:
    """One receiver's faults. It has a random stream of its own, so that they leave the noise as it is."""

    def __init__(self, scene: Scene, user: int) -> None:
        self._simulation, self._carrier_hz = scene.simulation, scene.carrier_hz
        self._rng = np.random.default_rng([scene.simulation.seed, 0xF4EE, user])
        self._band, faults = scene.band, scene.simulation
        self._faulty = bool(
            (faults.slot_phase or faults.slot_delay_s or faults.slot_gain_db or faults.carrier_offset_ppm)
            or (faults.value_bits or faults.reads_power or (scene.band and scene.band.holes))
        )

    def reported(self, sample: Any, frequencies_hz: RealArray | float, time_s: float) -> Any:
        """A complex number or a sweep, noise included, as the radio hands it over."""
        if not self._faulty:
            return sample
        sweep = self._spoiled(np.atleast_1d(sample), np.atleast_1d(frequencies_hz), time_s)
        return complex(sweep[0]) if isinstance(sample, complex) else sweep

    def _spoiled(self, sweep: ComplexArray, frequencies_hz: RealArray, time_s: float) -> ComplexArray:
        faults, rng = self._simulation, self._rng
        baseband_hz = frequencies_hz - self._carrier_hz
        cycles = rng.uniform() if faults.slot_phase else 0.0
        delay_s = rng.uniform(-1, 1) * (faults.slot_delay_s or 0.0)
        if faults.carrier_offset_ppm:
            # One crystal sets the carrier and the sample clock. The radio finds each packet to the nearest sample.
            slip_s = faults.carrier_offset_ppm * 1e-6 * time_s
            cycles += slip_s * self._carrier_hz
            if span_hz := float(np.ptp(frequencies_hz)):
                delay_s -= (slip_s * span_hz - round(slip_s * span_hz)) / span_hz
        gain = 10 ** (rng.standard_normal() * (faults.slot_gain_db or 0.0) / 20)
        sweep = sweep * (gain * np.exp(2j * np.pi * (cycles - baseband_hz * delay_s)))
        level = np.sqrt(np.mean(np.abs(sweep) ** 2))
        if self._band and self._band.holes and np.array_equal(frequencies_hz, self._band.frequencies_hz):
            holes = list(self._band.holes)  # real cards leave arbitrary numbers there
            sweep[holes] = level * rng.standard_normal(2 * len(holes)).view(complex)
        if faults.value_bits and level:
            most = 2 ** (faults.value_bits - 1)
            step = _HEADROOM * level / gain / most  # the gain control errs by `gain`
            sweep = step * np.clip(np.round(sweep.view(float) / step), -most, most - 1).view(complex)
        return self._as_power_reading(sweep) if faults.reads_power else sweep

    def _as_power_reading(self, sweep: ComplexArray) -> ComplexArray:
        """Magnitudes, as from a signal strength indicator: its noise and its steps are constant in decibels."""
        faults = self._simulation
        levels_db = 20 * np.log10(np.maximum(np.abs(sweep), 1e-150))
        levels_db += (faults.reading_noise_db or 0.0) * self._rng.standard_normal(len(sweep))
        if faults.reading_step_db:
            levels_db = faults.reading_step_db * np.round(levels_db / faults.reading_step_db)
        return 10 ** (levels_db / 20) + 0j
