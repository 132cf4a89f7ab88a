"""Pickled messages over a socket, between the local pool and one worker."""

import pickle
import socket
import struct
from collections import deque
from typing import Any

_HEADER = struct.Struct("!Q")
_READ_BYTES = 1 << 18


class Channel:
    """On a socket that does not block, no call waits: a peer that freezes in mid-message holds nobody up."""

    def __init__(self, line: socket.socket, *, blocking: bool) -> None:
        line.setblocking(blocking)
        self._line = line
        self._unsent: deque[memoryview] = deque()
        self._received = bytearray()

    def fileno(self) -> int:
        return self._line.fileno()

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    def send(self, message: object) -> None:
        """Send as much as the peer takes. `flush` sends more."""
        pickled = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._unsent.append(memoryview(_HEADER.pack(len(pickled)) + pickled))
        self.flush()

    def flush(self) -> None:
        try:
            while self._unsent:
                self._unsent[0] = self._unsent[0][self._line.send(self._unsent[0]) :]
                if not self._unsent[0]:
                    self._unsent.popleft()
        except BlockingIOError:
            pass
        except ConnectionError:  # `receive` will tell
            self._unsent.clear()

    def receive(self) -> Any:
        """The next message. Raises `BlockingIOError` if it is not yet whole, and `EOFError` if it never will be."""
        (size,) = _HEADER.unpack(self._fill(_HEADER.size)[: _HEADER.size])
        whole, self._received = self._fill(_HEADER.size + size), bytearray()
        return pickle.loads(memoryview(whole)[_HEADER.size :])

    def _fill(self, size: int) -> bytearray:
        while (missing := size - len(self._received)) > 0:
            try:
                data = self._line.recv(min(missing, _READ_BYTES))
            except ConnectionError:
                data = b""
            if not data:
                raise EOFError
            self._received += data
        return self._received

    def close(self) -> None:
        self._line.close()
