"""The server's side of `rishil_drivers.receivers.zmq_sample`: a request in, a reply out."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rishil.model.errors import RishilError, SpoiledSlot
from rishil_drivers.receivers.zmq_sample import FAILED, GOOD, MAGIC, REQUEST_BYTES, SPOILED


class ReceiverEmulator:
    """`measure` gives one complex sample, or one for each frequency of a band."""

    def __init__(self, measure: Callable[[], ArrayLike]) -> None:
        self._measure = measure
        self._last_reply = b""

    def feed(self, request: bytes) -> bytes:
        if len(request) != REQUEST_BYTES or not request.startswith(MAGIC):
            return b""
        # A repeated request draws no new noise, so a seeded run does not depend on timing.
        if not self._last_reply.startswith(request):
            self._last_reply = request + self._answer()
        return self._last_reply

    def _answer(self) -> bytes:
        try:
            sample = self._measure()
        except RishilError as error:
            return (SPOILED if isinstance(error, SpoiledSlot) else FAILED) + str(error).encode()
        return GOOD + np.asarray(sample, "<c16").tobytes()
