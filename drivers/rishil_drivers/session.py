"""The host's side of firmware_protocol.md: requests that take effect once and in order, over a link that loses them."""

import secrets
import time

from rishil.model.errors import DeviceError
from rishil_drivers.links import SHOWN_BYTES, Link, require_positive, silence
from rishil_drivers.wire import messages
from rishil_drivers.wire.frames import FrameDecoder, encode_frame
from rishil_drivers.wire.messages import Command, Identity, Reply, Request, Result


class SessionLost(DeviceError):
    """The board rebooted, or another host took it. Its profiles are gone and its surface is unknown."""


class Session:
    def __init__(self, link: Link, *, timeout_s: float, retry_s: float) -> None:
        require_positive(timeout_s=timeout_s, retry_s=retry_s)
        self.link = link
        self.is_open = False
        self.sequence = 0
        self.token = 0
        self.timeout_s, self._retry_s = timeout_s, retry_s
        self._decoder = FrameDecoder()

    def identify(self) -> Identity:
        """Ask what the board is. This disturbs nobody who is using it."""
        body = self._exchange(Request(Command.IDENTIFY, _new_token(), 0))
        if body and body[0] != messages.VERSION:
            raise DeviceError(
                f"the board on {self.link.name} speaks protocol version {body[0]}, "
                f"and this rishil speaks {messages.VERSION}; update the older one"
            )
        if len(body) >= messages.IDENTITY.size:
            identity = Identity(*messages.IDENTITY.unpack_from(body))
            if identity.profiles >= 1 and identity.largest_frame >= messages.SMALLEST_FRAME_LIMIT:
                return identity
        raise self.malformed(Command.IDENTIFY)

    def open(self, identity: Identity) -> None:
        """Take control of the board that has just given `identity`. It forgets its profiles."""
        self.is_open = False
        self.token, self.sequence = _new_token(), 0
        self._exchange(Request(Command.OPEN, self.token, 0, messages.OPEN.pack(identity.boot_id, identity.session)))
        self.is_open = True

    def call(self, command: Command, body: bytes = b"", *, reply_bytes: int = 0) -> bytes:
        """The reply's first `reply_bytes` bytes; a newer board may send more."""
        if not self.is_open or self.sequence == messages.LAST_SEQUENCE:
            self.is_open = False
            raise SessionLost(f"the session with the board on {self.link.name} has ended")
        # After any failure, Ctrl-C included, nobody knows whether the board counted this request.
        self.is_open = False
        self.sequence += 1
        answer = self._exchange(Request(command, self.token, self.sequence, body), reply_bytes)
        if len(answer) < reply_bytes:
            raise self.malformed(command)
        self.is_open = True
        return answer[:reply_bytes]

    def malformed(self, command: Command) -> DeviceError:
        return DeviceError(
            f"the board on {self.link.name} gave a malformed reply to {command.name}; "
            "check its firmware against firmware_protocol.md"
        )

    def _exchange(self, request: Request, reply_bytes: int = 0) -> bytes:
        reply = self.ask(request, reply_bytes)
        if reply.result == Result.OK:
            return reply.body
        if reply.result in (Result.NO_SESSION, Result.OUT_OF_ORDER):
            raise SessionLost(f"the board on {self.link.name} rebooted, or another program took it")
        if reply.result == Result.HARDWARE_FAULT:
            raise DeviceError(
                f"the board on {self.link.name} reports HARDWARE_FAULT: it could not set the surface; "
                "check its outputs, or what `rishil serve` printed"
            )
        reason = next((result.name for result in Result if result == reply.result), f"error {reply.result}")
        raise DeviceError(
            f"the board on {self.link.name} refused {Command(request.command).name} with {reason}; "
            "see the results in firmware_protocol.md"
        )

    def ask(self, request: Request, reply_bytes: int = 0) -> Reply:
        """Repeat `request` until it is answered, whatever the result."""
        busy, received, self._decoder.wrong_crc = False, b"", None
        frame = encode_frame(request.encode())
        wire_s = (len(frame) + messages.SMALLEST_FRAME_LIMIT + reply_bytes) * self.link.seconds_per_byte
        resend_at = time.monotonic()
        deadline = resend_at + wire_s + self.timeout_s
        while (now := time.monotonic()) < deadline:
            if now >= resend_at:
                self.link.send(frame)
                resend_at = now + wire_s + self._retry_s
            data = self.link.receive(min(resend_at, deadline) - now)
            received = (received + data)[-SHOWN_BYTES:]
            for message in self._decoder.feed(data):
                if reply := messages.decode_reply(request, message):
                    if reply.result != Result.BUSY:
                        return reply
                    busy = True  # a bridge needs a moment to see that its last client has gone
        if busy:
            raise DeviceError(f"the board on {self.link.name} is BUSY: another client controls it; close that one")
        finding = "but no reply to this request"
        if self._decoder.wrong_crc:
            found, right = (crc.hex(" ") for crc in self._decoder.wrong_crc)
            finding = f"but with a wrong CRC: {found}, where firmware_protocol.md gives {right}"
        raise silence(self.link, "board", self.timeout_s, received, finding)


def _new_token() -> int:
    # Never seeded: two runs with one seed must not answer to each other's frames.
    return 1 + secrets.randbelow(0xFFFF_FFFF)
