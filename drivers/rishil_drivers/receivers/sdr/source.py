"""What the stream asks of a radio's driver: blocks of samples, with tags as GNU Radio writes them."""

from typing import Any, NamedTuple, Protocol

SAMPLE_BYTES = 8  # float32 I, then float32 Q
OVERFLOW_TAG = "rx_overflow"  # our own, from a library that reports lost samples; GNU Radio has no such tag

RadioTime = tuple[int, float]  # whole seconds and their fraction on the radio's clock, as in an `rx_time` tag


class Tag(NamedTuple):
    item: int
    key: Any
    value: Any


class Frame(NamedTuple):
    first: int | None  # the sender's count of earlier items; None if it sends neither that nor tags
    tags: list[Tag]
    payload: memoryview


class Source(Protocol):
    name: str
    """For messages, such as "the GNU Radio receiver on tcp://…"."""

    advice: tuple[str, str]
    """What to do if no sample ever came, and if they have stopped."""

    asked_at: RadioTime | None
    """The radio's time at the latest `want(True)`, if it can tell."""

    @property
    def is_sending(self) -> bool:
        """Whether the frames hold real samples from here on, after `want(True)`."""

    def want(self, samples: bool) -> None:
        """Between slots only the number of samples matters, and a source may save itself their transfer."""

    def receive(self) -> list[Frame]:
        """The next frames. It may block until `interrupt`, or return none."""

    def interrupt(self) -> None:
        """From another thread, make `receive` return soon."""

    def close(self) -> None: ...
