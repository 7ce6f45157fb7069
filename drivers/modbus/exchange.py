"""One Modbus request that has been sent, and what has come back so far."""

from collections.abc import Callable

from drivers.modbus.frames import Request
from drivers.transport.connection import Transport, WireError

_MAX_HEARD = 4096  # bytes kept of a line that babbles


class Exchange:
    """Sends the request. Every byte that comes back is also shown to `overhear`."""

    def __init__(
        self,
        transport: Transport,
        request: Request,
        echoes: bool,
        overhear: Callable[[bytes], None],
    ) -> None:
        self._transport, self._overhear = transport, overhear
        self._echo = request.frame if echoes or not request.same_as_answer else b""
        self.request = request
        self.heard = b""
        self.replies: list[bytes] = []
        """Those that fit the request, each from its function code on."""
        self.sent = transport.send(request.frame)

    @property
    def bad_crc(self) -> bool:
        return not self.replies and self.request.has_bad_crc(self.heard)

    def await_reply(self, deadline: float) -> None:
        self._listen(deadline, lambda: bool(self.replies) or self.bad_crc)

    def await_second_reply(self, deadline: float) -> None:
        try:
            self._listen(deadline, lambda: len(self.replies) > 1)
        except WireError:
            if not self.replies:  # some devices hang up after each reply
                raise

    def _listen(self, deadline: float, enough: Callable[[], bool]) -> None:
        if enough():
            return
        for data in self._transport.listen(deadline):
            self._overhear(data)
            self.heard = self.heard[-_MAX_HEARD:] + data
            self.replies, _ = self.request.replies_in(self.heard.replace(self._echo, b"", 1))
            if enough():
                return
