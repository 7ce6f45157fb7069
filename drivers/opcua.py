"""The variables of an OPC UA server, as PLCs and their gateways offer them."""

import asyncio
import logging
import math
import re
import threading
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from drivers.interface import Connections, DeviceError, Driver, Reading
from drivers.login import DeviceWithLogin, OneLine
from drivers.network_addresses import discard_unsent_on_close
from drivers.scaling import interpret, shows_written, to_number, to_value
from plant_configs.schema.devices import Channel, Channels, Timeout
from plant_configs.schema.errors import KeyProblem, quoted

if TYPE_CHECKING:
    from asyncua import Client, ua

_USUAL_PORT = 4840
_NODE = re.compile(
    r"(?:ns=(?P<index>\d{1,4});|nsu=(?P<uri>[^;]+);)?"
    r"(?P<id>i=\d{1,9}|s=.+|g=[0-9A-Fa-f]{8}(-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}|b=[\w+/=]+)",
    re.ASCII,
)
_SERVER_CLOCK = "i=2258"  # Server.ServerStatus.CurrentTime
_SESSION_LIFE = 30.0  # seconds; a PLC has few sessions, and a lost connection holds one so long
_KEEP_ALIVE = 10.0  # seconds between asyncua's own requests, which keep the session open
_RECONNECT_EVERY = 0.5  # seconds
_AFTER_REFUSED_LOGIN = 5.0  # seconds; servers lock out a user who keeps trying
_READ_BACK_EVERY = 0.05  # seconds
_WAITS_PER_REQUEST = 4  # time-outs at most: on the old session, for a new one, on that; one spare
_GOODBYE = 0.2  # seconds for closing the session at a stop
_WHOLE_NUMBERS = {"Boolean": (0, 1), "SByte": (-128, 127), "Byte": (0, 255)} | {
    name: limits
    for bits in (16, 32, 64)
    for name, limits in (
        (f"Int{bits}", (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)),
        (f"UInt{bits}", (0, 2**bits - 1)),
    )
}
_LAST_NUMERIC_TYPE = 11  # the standard numbers its types from Boolean, 1, to Double

T = TypeVar("T")


class OpcUaChannel(Channel):
    node: OneLine
    max_age: Annotated[float, Field(gt=0, le=86_400)] | None = None

    @property
    def write_target(self) -> dict[str, Any]:
        return {"node": self.node}

    @model_validator(mode="after")
    def _node_is_readable(self) -> Self:
        if not _NODE.fullmatch(self.node):
            cure = 'write it as "ns=2;s=Tank.T", "ns=2;i=7" or "nsu=URI;s=Tank.T"'
            raise KeyProblem("node", f"{quoted(self.node)} is no node id; {cure}")
        return self


class OpcUa(DeviceWithLogin):
    libraries = {"asyncua": "asyncua"}

    driver: Literal["opcua"]
    url: OneLine
    timeout: Timeout = 2.0
    security: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] | None = None
    server_cert_file: OneLine | None = None
    channels: Channels[OpcUaChannel]

    @property
    def endpoint(self) -> str:
        """The message never repeats the URL, which may hold a password."""
        with suppress(ValueError):
            url = urlsplit(self.url)
            if url.scheme == "opc.tcp" and url.hostname and "@" not in self.url:
                port = "" if url.port else f":{_USUAL_PORT}"
                return f"opc.tcp://{url.netloc}{port}{url.path}"
        raise KeyProblem("url", "write it as opc.tcp://HOST:PORT, with no name or password in it")

    @property
    def wire_settings(self) -> dict[str, object]:
        return super().wire_settings | {"security": self.security}

    def make_driver(self, connections: Connections) -> Driver:
        return OpcUaDriver(self, connections.share(self, lambda: Server(self)))

    @model_validator(mode="after")
    def _security_is_whole(self) -> Self:
        _ = self.endpoint
        for key in ("cert_file", "server_cert_file"):
            if self.security and getattr(self, key) is None:
                raise KeyProblem(key, "missing; `security` needs our certificate and the server's")
            if getattr(self, key) and not self.security:
                raise KeyProblem(key, 'has no effect without security = "Basic256Sha256"')
        return self


class OpcUaDriver:
    """Each poll asks for present values; a subscription could hand over old ones."""

    def __init__(self, device: OpcUa, server: "Server") -> None:
        self._device, self._server = device, server

    def read(self) -> dict[str, Reading]:
        channels = self._device.channels
        nodes = [_SERVER_CLOCK, *(channel.node for channel in channels.values())]
        try:
            clock, *values = self._server.ask(lambda s: s.read(nodes), self._device.timeout)
        except DeviceError as error:
            return dict.fromkeys(channels, Reading("unread", problem=str(error)))
        return {
            name: _reading(channels[name], value, server_time=_content(clock))
            for name, value in zip(channels, values, strict=True)
        }

    def write(self, name: str, value: float) -> float:
        """A gateway may say Good before the device has the value, so it is read back too."""
        channel, timeout = self._device.channels[name], self._device.timeout
        number = to_number(channel, value)
        sent = self._server.ask(lambda session: session.write(channel.node, number), timeout)
        give_up_at = time.monotonic() + timeout
        while True:
            (now,) = self._server.ask(lambda session: session.read([channel.node]), timeout)
            status, shown = _status(now), _number(now)
            is_good = status.startswith("Good")
            if status == "BadNotReadable" or (is_good and shows_written(channel, sent, shown)):
                return to_value(channel, sent)
            if time.monotonic() > give_up_at:
                reads = f"{shown:g}" if is_good else status
                raise DeviceError(f"{quoted(channel.node)} took {sent:g}, but it reads {reads}")
            time.sleep(_READ_BACK_EVERY)


def _reading(channel: OpcUaChannel, value: "ua.DataValue", server_time: object) -> Reading:
    node, status, number = quoted(channel.node), _status(value), _number(value)
    if not status.startswith("Good"):
        return Reading("failed", None, status, f"{node}: the server says {status}")
    raw = quoted(_content(value))
    if math.isnan(number):
        return Reading("failed", None, raw, f"{node}: {raw} is not a number")
    if channel.max_age:
        if not (value.SourceTimestamp and isinstance(server_time, datetime)):
            return Reading("unread", None, raw, f"{node}: has no time stamp to check max_age by")
        age = (server_time - value.SourceTimestamp).total_seconds()
        if age > channel.max_age:
            return Reading("unread", None, raw, f"{node}: its value is {age:.1f} s old")
    return interpret(channel, number, raw, number in channel.missing)


def _status(value: "ua.DataValue") -> str:
    """Its name, which begins with Good, Uncertain or Bad."""
    return "Good" if value.StatusCode is None else _status_name(value.StatusCode)


def _status_name(code: "ua.StatusCode") -> str:
    from asyncua import ua

    return str(ua.StatusCode(ua.UInt32(code.value & 0xFFFF_0000)).name)  # the low bits are flags


def _content(value: "ua.DataValue") -> object:
    return value.Value.Value if value.Value else None


def _number(value: "ua.DataValue") -> float:
    content = _content(value)
    return float(content) if isinstance(content, int | float) else math.nan


class Session:
    """One connection and its session. Methods raise what asyncua does, or DeviceError."""

    def __init__(self, device: OpcUa) -> None:
        from asyncua import Client

        self._device = device
        self._client = Client(device.endpoint, device.timeout, watchdog_intervall=_KEEP_ALIVE)
        self._client.name = self._client.description = "softsense"
        self._client.session_timeout = int(1000 * _SESSION_LIFE)
        self._namespaces: list[str] = []

    async def open(self) -> None:
        client, device = self._client, self._device
        if device.username:
            client.set_user(device.username)
            client.set_password(device.password or "")
        if device.security:
            await _secure(client, device)
        await client.connect()
        self._namespaces = await client.get_namespace_array()  # a restart may renumber them

    async def read(self, nodes: list[str], attribute: str = "Value") -> list["ua.DataValue"]:
        from asyncua import ua

        wanted = [ua.ReadValueId(self._node_id(node), ua.AttributeIds[attribute]) for node in nodes]
        stamps = ua.TimestampsToReturn.Source
        request = ua.ReadParameters(MaxAge=0, TimestampsToReturn=stamps, NodesToRead=wanted)
        values = await self._client.uaclient.read(request)
        if len(values) != len(nodes):
            raise DeviceError(f"{len(values)} values came for {len(nodes)} nodes")
        return values

    async def write(self, node: str, number: float) -> float:
        """In the variable's own type, as servers convert none. Gives the number that was sent."""
        from asyncua import ua

        kind = await self._type_of(node)
        content: float = number
        if kind.name in _WHOLE_NUMBERS:
            low, high = _WHOLE_NUMBERS[kind.name]
            content = round(number)
            if not low <= content <= high:
                raise DeviceError(f"{number:g} does not fit the {kind.name} of {quoted(node)}")
        # Many PLCs refuse a write that carries a status or a time stamp.
        value = ua.DataValue(ua.Variant(content, kind), StatusCode=None)
        change = ua.WriteValue(self._node_id(node), ua.AttributeIds.Value, Value=value)
        (status,) = await self._client.uaclient.write(ua.WriteParameters([change]))
        if not status.is_good():
            raise DeviceError(f"{quoted(node)} refuses {content:g}: {_status_name(status)}")
        return content

    async def close(self, politely: bool) -> None:
        protocol = self._client.uaclient.protocol
        if not politely and protocol and protocol.transport:
            discard_unsent_on_close(protocol.transport.get_extra_info("socket"))
            protocol.transport.abort()
        with suppress(Exception):
            await self._client.disconnect()  # which also ends its tasks

    async def _type_of(self, node: str) -> "ua.VariantType":
        from asyncua import ua

        (declared,) = await self.read([node], "DataType")
        type_id = _content(declared)
        if not isinstance(type_id, ua.NodeId):
            raise DeviceError(f"{quoted(node)}: the server says {_status(declared)}")
        is_standard = type_id.NamespaceIndex == 0
        number = type_id.Identifier if is_standard and isinstance(type_id.Identifier, int) else 0
        if not 1 <= number <= _LAST_NUMERIC_TYPE:  # it may be a subtype
            (present,) = await self.read([node])
            number = present.Value.VariantType.value if present.Value else 0
        if not 1 <= number <= _LAST_NUMERIC_TYPE:
            raise DeviceError(f"{quoted(node)} holds no number")
        return ua.VariantType(number)

    def _node_id(self, node: str) -> "ua.NodeId":
        from asyncua import ua

        parts = _NODE.fullmatch(node)
        assert parts
        if parts["uri"] and parts["uri"] not in self._namespaces:
            return ua.NodeId()  # which no node has, so that only this channel fails
        index = self._namespaces.index(parts["uri"]) if parts["uri"] else parts["index"] or 0
        return ua.NodeId.from_string(f"ns={index};{parts['id']}")


async def _secure(client: "Client", device: OpcUa) -> None:
    """Sign and encrypt, and talk only to the holder of `server_cert_file`."""
    from asyncua.crypto import security_policies, uacrypto
    from cryptography import x509

    def pem_or_der(path: str | None) -> "uacrypto.CertProperties":
        content = Path(path or "").read_bytes()
        return uacrypto.CertProperties(content, "pem" if b"-----BEGIN" in content else "der")

    ours = pem_or_der(device.cert_file)
    try:
        certificate = await uacrypto.load_certificate(ours.path_or_content, ours.extension)
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        (client.application_uri,) = names.get_values_for_type(x509.UniformResourceIdentifier)
    except (ValueError, x509.ExtensionNotFound):
        raise DeviceError("cert_file: expected a certificate with a URI among its names") from None
    policy = getattr(security_policies, f"SecurityPolicy{device.security}")
    theirs = pem_or_der(device.server_cert_file)
    await client.set_security(policy, ours, pem_or_der(device.key_file), server_certificate=theirs)


class Server:
    """Runs asyncua in a thread of its own, and opens a new session when one has failed."""

    def __init__(self, device: OpcUa) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # our readings name the trouble
        self._device = device
        self._session: asyncio.Task[Session] | None = None
        self._reopen_at = -math.inf
        self._goodbyes: set[asyncio.Task[None]] = set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def ask(self, request: Callable[[Session], Awaitable[T]], timeout: float) -> T:
        """Raises DeviceError."""
        import_module("asyncua")  # it takes a second, which must not count as the server's
        if self._loop.is_closed():
            raise DeviceError(f"{self._device.endpoint}: the connection is closed")
        try:
            answer = asyncio.run_coroutine_threadsafe(self._ask(request, timeout), self._loop)
            return answer.result(_WAITS_PER_REQUEST * timeout)
        except Exception as error:  # asyncua has no one class for what can go wrong
            raise DeviceError(f"{self._device.endpoint}: {self._explain(error)}") from None

    def close(self) -> None:
        if not self._loop.is_closed():
            asyncio.run_coroutine_threadsafe(self._end_all(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _ask(self, request: Callable[[Session], Awaitable[T]], timeout: float) -> T:
        from asyncua.ua.uaerrors import UaError

        if self._open_session():
            with suppress(ConnectionError, UaError):  # the server may have restarted
                return await self._try(request, timeout)
        return await self._try(request, timeout)

    async def _try(self, request: Callable[[Session], Awaitable[T]], timeout: float) -> T:
        failed = self._session and self._session.done() and not self._open_session()
        if self._session is None or (failed and time.monotonic() > self._reopen_at):
            self._session = asyncio.create_task(self._open())
            self._session.add_done_callback(lambda task: task.cancelled() or task.exception())
        opening = self._session
        # A slow handshake goes on after the time-out, and serves a later request.
        await asyncio.wait([opening], timeout=timeout)
        if not opening.done():
            raise TimeoutError
        if error := opening.exception():
            raise DeviceError(self._explain(error))
        session = opening.result()
        try:
            return await asyncio.wait_for(request(session), timeout)
        except DeviceError:
            raise
        except Exception:
            if self._session is opening:
                self._session = None
                self._drop(session)
            raise

    async def _open(self) -> Session:
        session = Session(self._device)
        try:
            await session.open()
        except BaseException as error:
            pause = _AFTER_REFUSED_LOGIN if _is_refused_login(error) else _RECONNECT_EVERY
            self._reopen_at = time.monotonic() + pause
            self._drop(session)
            raise
        return session

    def _open_session(self) -> Session | None:
        task = self._session
        is_open = task and task.done() and not task.cancelled() and not task.exception()
        return task.result() if task and is_open else None

    def _drop(self, session: Session) -> None:
        goodbye = asyncio.create_task(session.close(politely=False))
        self._goodbyes.add(goodbye)  # the event loop alone would not keep it alive
        goodbye.add_done_callback(self._goodbyes.discard)

    async def _end_all(self) -> None:
        if session := self._open_session():
            with suppress(TimeoutError):
                await asyncio.wait_for(session.close(politely=True), _GOODBYE)
            self._drop(session)
        for task in asyncio.all_tasks() - {asyncio.current_task(), *self._goodbyes}:
            task.cancel()
        await asyncio.sleep(0)  # a handshake that was cancelled now drops its session too
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others, timeout=_GOODBYE)

    def _explain(self, error: BaseException) -> str:
        if isinstance(error, DeviceError):
            return str(error)
        if isinstance(error, TimeoutError):
            return "no answer in time; check the server, `url` and `timeout`"
        if _is_refused_login(error):
            return f"{type(error).__name__}; check username and password"
        secure = self._device.security
        suspects = "that each side has the other's certificate" if secure else "`security`"
        return f"{str(error) or repr(error)}; check the server, `url` and {suspects}"


def _is_refused_login(error: BaseException) -> bool:
    return type(error).__name__.startswith(("BadUserAccessDenied", "BadIdentityToken"))
