"""The board's side of firmware_protocol.md, with no I/O: the emulator and the ZeroMQ bridge both answer through it."""

from collections.abc import Callable

from rishil.model.arrays import IntArray
from rishil.model.errors import DeviceError
from rishil_drivers.wire import messages
from rishil_drivers.wire.messages import Command, Identity, Reply, Request, Result
from rishil_drivers.wire.profiles import unpack_profile

Latch = Callable[[IntArray], object]
"""Takes the (rows, columns) states that a board puts on its surface. `DeviceError` is a hardware fault."""


class Responder:
    """Commands 1 to 6."""

    def __init__(self, latch: Latch, identity: Identity) -> None:
        self._latch, self.identity = latch, identity
        self._begin(session=0)

    def _begin(self, session: int) -> None:
        self.identity = self.identity._replace(session=session)
        self._sequence, self._last_reply = 0, Reply(Result.OK)
        self._memory: dict[int, bytes] = {}
        self._loading, self._pieces = messages.NO_PROFILE, b""
        self._forget_surface()

    def _forget_surface(self) -> None:
        self._latched, self._selected = 0, messages.NO_PROFILE

    def answer(self, request: Request) -> Reply:
        if request.command == Command.IDENTIFY:
            return Reply(Result.OK, messages.IDENTITY.pack(*self.identity))
        if request.command == Command.OPEN:
            return Reply(self._open(request))
        if request.session == 0 or request.session != self.identity.session:
            return Reply(Result.NO_SESSION)
        if request.sequence == self._sequence + 1:
            self._sequence = request.sequence
            self._last_reply = self._execute(request.command, request.body)
        elif request.sequence != self._sequence or request.sequence == 0:
            return Reply(Result.OUT_OF_ORDER)
        return self._last_reply

    def _open(self, request: Request) -> Result:
        if len(request.body) != messages.OPEN.size:
            return Result.BAD_LENGTH
        boot_id, replaces = messages.OPEN.unpack(request.body)
        if request.session == 0 or boot_id != self.identity.boot_id:
            return Result.NO_SESSION
        if request.session == self.identity.session:
            return Result.OK
        if replaces != self.identity.session:
            return Result.NO_SESSION
        self._begin(request.session)
        return Result.OK

    def _execute(self, command: int, body: bytes) -> Reply:
        match command:
            case Command.LOAD if len(body) > messages.LOAD.size:
                index, offset = messages.LOAD.unpack_from(body)
                return Reply(self._load(index, offset, body[messages.LOAD.size :]))
            case Command.SELECT if len(body) == messages.SELECT.size:
                return Reply(self._select(*messages.SELECT.unpack(body)))
            case Command.READ if len(body) == messages.READ.size:
                return self._read(*messages.READ.unpack(body))
            case Command.STATUS if not body:
                return Reply(Result.OK, messages.STATUS.pack(self._latched, self._selected))
            case Command.LOAD | Command.SELECT | Command.READ | Command.STATUS:
                return Reply(Result.BAD_LENGTH)
        return Reply(Result.UNKNOWN_COMMAND)

    def _load(self, index: int, offset: int, piece: bytes) -> Result:
        if index >= self.identity.profiles:
            return Result.BAD_INDEX
        continues = (index, offset) == (self._loading, len(self._pieces))
        if not (offset == 0 or continues) or offset + len(piece) > self.identity.profile_bytes:
            return Result.BAD_RANGE
        self._memory.pop(index, None)
        if self._selected == index:
            self._selected = messages.NO_PROFILE
        self._loading, self._pieces = index, self._pieces[:offset] + piece
        if len(self._pieces) == self.identity.profile_bytes:
            self._memory[index] = self._pieces
        return Result.OK

    def _select(self, index: int) -> Result:
        if refusal := self._unusable(index):
            return refusal
        self._forget_surface()
        if not self._show(self._memory[index]):
            return Result.HARDWARE_FAULT
        self._latched, self._selected = self._sequence, index
        return Result.OK

    def _read(self, index: int, offset: int, count: int) -> Reply:
        if refusal := self._unusable(index):
            return Reply(refusal)
        if not 1 <= count <= self.identity.largest_read or offset + count > self.identity.profile_bytes:
            return Reply(Result.BAD_RANGE)
        return Reply(Result.OK, self._memory[index][offset : offset + count])

    def _unusable(self, index: int) -> Result | None:
        if index >= self.identity.profiles:
            return Result.BAD_INDEX
        return None if index in self._memory else Result.NOT_LOADED

    def _states(self, profile: bytes) -> IntArray:
        return unpack_profile(profile, self.identity.rows, self.identity.columns, self.identity.bits)

    def _show(self, profile: bytes) -> bool:
        try:
            self._latch(self._states(profile))
        except DeviceError:
            return False
        return True
