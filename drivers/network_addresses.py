"""Network addresses and sockets, as several packages need them."""

import ipaddress
import socket
import struct
import sys
from contextlib import suppress


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def listening_socket(host: str, port: int) -> socket.socket:
    """Raises OSError."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family)


def discard_unsent_on_close(connection: socket.socket) -> None:
    """Or the system would go on trying, and might deliver an old command after a newer one."""
    linger_for_no_time = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger_for_no_time)
