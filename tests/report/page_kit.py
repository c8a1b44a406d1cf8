"""Made-up slots and fixes, for the tests of the pages."""

from dataclasses import replace

import numpy as np

import rishil
from rishil.model.profiles import Slots
from scenes import USER, paper_scene

MARKUP = '</title><img src=x onerror="window.ran=1"><script>window.ran=1</script> $\\x{$ &amp;'
SCENE = paper_scene()


def slot(time_s, state=0):
    return [Slots(np.full((1, SCENE.elements), state, np.int16), np.ones(1, complex), np.array([time_s]))]


def fix_at(number, **changes):
    position = USER + 0.5 * np.array([np.cos(number / 20), np.sin(number / 20), 0])
    fix = rishil.Fix(position, 1e-4 * np.eye(3), True, [], 1, snr_db=30.0, time_s=number / 25, label=str(number))
    return replace(fix, **changes)
