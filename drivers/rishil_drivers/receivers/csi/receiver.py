"""From a card's packets to one sweep a slot."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from rishil.model.arrays import ComplexArray
from rishil.model.band import Band
from rishil.model.errors import DeviceError, InputError
from rishil.model.notice import Notice
from rishil.scheduler.devices import HostClock
from rishil_drivers.receivers import sweeps
from rishil_drivers.receivers.csi.feeds import Feed
from rishil_drivers.receivers.csi.packets import Packet
from rishil_drivers.receivers.csi.subcarriers import Picking, band_text, picking

_POLL_S = 0.02  # how soon a wait notices its deadline
_SURVEY_S = 0.35  # from the first packet on: three beacons of any access point
_NOISE = 0.1  # an address with a smaller share of the most frequent one's packets is a garbled or a passing one
_DRIFT = 1e-4  # between the card's clock and the host's, at most
_LONGEST_QUEUE_S = 1.0  # a stamp that makes a packet older than this is not believed


class CsiReceiver:
    free_running = True

    def __init__(
        self,
        feed: Feed,
        band: Band,
        *,
        sender: str | None,
        chain: tuple[int, int],
        packets: int,
        guard_s: float,
        timeout_s: float,
    ) -> None:
        self._feed, self._chain, self._packets, self._guard_s, self._timeout_s = (
            feed,
            chain,
            packets,
            guard_s,
            timeout_s,
        )
        self.sender = sender and sender.lower()
        self.damaged = 0  # packets
        self._last_damage = ""
        self._others: Counter[str] = Counter()  # the packets that were not used in this wait, by what they were
        self._stamp_s, self._stamp_to_host_s = math.inf, 0.0
        self._picking = self._survey(band)
        self.damaged = 0  # a card that starts up prints all sorts

    @property
    def warnings(self) -> list[str]:
        if not self.damaged:
            return []
        text = f"damaged packets: {self.damaged} from {self._feed.name} were left out (the last: {self._last_damage})"
        return [Notice("damaged_packets", text)]

    def measure(self) -> ComplexArray:
        began_s, taken = HostClock.now(), []
        self._drop_queued(began_s + self._guard_s)
        for packet in self._arriving():
            if (sweep := self._picking.sweep(packet)) is None:
                self._others[f"{packet.sender} with another channel or width"] += 1
            elif self._heard_s(packet) >= began_s and sweep.any():
                taken.append(sweep)
                if len(taken) == self._packets:
                    return sweeps.combined(np.array(taken))
        raise self._silence(f"only {len(taken)} of a slot's {self._packets} packets")

    def close(self) -> None:
        self._feed.close()

    def _survey(self, band: Band) -> Picking:
        """Listen for a moment, to learn who is sending and which subcarriers serve the band."""
        self._drop_queued(HostClock.now())
        heard, until_s = [], math.inf
        for packet in self._arriving():
            heard.append(packet)
            if HostClock.now() > (until_s := min(until_s, HostClock.now() + _SURVEY_S)):
                break
        if not heard:
            raise self._silence("no packet")
        counts = Counter(packet.sender for packet in heard)
        senders = [sender for sender, count in counts.most_common() if count >= _NOISE * max(counts.values())]
        if len(senders) > 1:
            listed = ", ".join(f"{sender} ({counts[sender]} packets)" for sender in senders[:8])
            raise InputError(
                f"{self._feed.name} hears several senders: {listed}; name one as `sender` under [receiver]"
            )
        self.sender = senders[0]
        heard = [packet for packet in heard if packet.sender == self.sender]
        if (found := picking(band, heard)) is None or np.count_nonzero(found.factors) < 2:
            bands = dict.fromkeys(band_text(estimate) for packet in heard for estimate in packet.estimates)
            raise InputError(
                f"the [band] does not lie on the subcarriers that {self._feed.name} reports; change the channel, "
                f"or write under [band]: {'; or '.join(list(bands)[:4])}"
            )
        return found

    def _drop_queued(self, until_s: float) -> None:
        """Whatever arrives before `until_s`, or is waiting then, may have crossed the surface under the old profile."""
        while self._feed.receive(min(until_s - HostClock.now(), _POLL_S)) is not None or HostClock.now() < until_s:
            if HostClock.now() > until_s + self._timeout_s:
                raise DeviceError(f"{self._feed.name} sends faster than it can be read; lower the rate of packets")
        self._feed.forget()

    def _arriving(self) -> Iterator[Packet]:
        """The sender's packets, until the timeout."""
        self._others.clear()
        give_up_s = HostClock.now() + self._timeout_s
        while HostClock.now() < give_up_s:
            for data in self._feed.receive(_POLL_S) or ():
                try:
                    packet = self._feed.parse(data)
                except ValueError as error:
                    self.damaged, self._last_damage = self.damaged + 1, str(error)[:80]
                    self._others[f"damaged ({self._last_damage})"] += 1
                    continue
                self._follow_clock(packet)
                if self.sender not in (None, packet.sender):
                    self._others[packet.sender] += 1
                elif packet.chain != self._chain:
                    self._others["core {}, stream {}".format(*packet.chain)] += 1
                else:
                    yield packet

    def _follow_clock(self, packet: Packet) -> None:
        """The promptest packet so far ties the card's clock to the host's. A stamp that goes back starts anew."""
        if packet.stamp_s is not None:
            offset_s, since_s = HostClock.now() - packet.stamp_s, packet.stamp_s - self._stamp_s
            self._stamp_to_host_s = min(offset_s, self._stamp_to_host_s + _DRIFT * since_s) if since_s > 0 else offset_s
            self._stamp_s = packet.stamp_s

    def _heard_s(self, packet: Packet) -> float:
        """When the card heard the latest packet, which may since have waited in the card or its USB adapter."""
        now_s = HostClock.now()
        return (
            now_s if packet.stamp_s is None else max(packet.stamp_s + self._stamp_to_host_s, now_s - _LONGEST_QUEUE_S)
        )

    def _silence(self, what: str) -> DeviceError:
        of = f" of {self.sender}" if self.sender else ""
        others = ", ".join(f"{count} × {kind}" for kind, count in self._others.most_common(4))
        came = f"; other packets came: {others}" if others else ""
        return DeviceError(f"{what}{of} from {self._feed.name} within {self._timeout_s:g} s{came}; {self._feed.advice}")
