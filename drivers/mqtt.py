"""Devices that publish their readings to an MQTT broker, and take commands from it."""

import json
import math
import secrets
import ssl
import threading
import time
from collections import deque
from datetime import datetime
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from drivers.interface import Connections, DeviceError, Driver, Reading
from drivers.login import DeviceWithLogin, OneLine
from drivers.network_addresses import discard_unsent_on_close
from drivers.scaling import interpret, shows_written, to_number
from plant_configs.schema.devices import Channel, Channels, Host, TcpPort, Timeout
from plant_configs.schema.errors import KeyProblem, quoted

if TYPE_CHECKING:
    from paho.mqtt.client import Client, MQTTMessage
    from paho.mqtt.reasoncodes import ReasonCode

_PLAIN_PORT, _TLS_PORT = 1883, 8883
_LONGEST_PAYLOAD = 65_536  # bytes
_LOOK_EVERY = 0.01  # seconds, and so the longest that a command waits to go out
_RECONNECT_EVERY = 0.5  # seconds
_CHECKS_PER_TIMEOUT = 4  # round trips to the broker
_UNIX_TIME_IS_IN_MS = 1e11  # from here on: as seconds it would be after the year 5000
_WORDS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}


class MqttChannel(Channel):
    topic: OneLine
    key: OneLine | None = None
    time_key: OneLine | None = None
    write_topic: OneLine | None = None
    write: OneLine = "{value}"

    @property
    def write_target(self) -> dict[str, Any]:
        return {"write_topic": self.write_topic, "write": self.write}

    @model_validator(mode="after")
    def _topics_are_usable(self) -> Self:
        for key, topic in (("topic", self.topic), ("write_topic", self.write_topic or "")):
            if "+" in topic or "#" in topic:
                raise KeyProblem(key, "name one topic, with no + or #")
        if self.writable and self.write_topic is None:
            cause = "missing; commands go there, and the device confirms them on `topic`"
            raise KeyProblem("write_topic", cause)
        if "{value}" not in self.write:
            raise KeyProblem("write", """must hold {value}, as in '{"pwm": {value}}'""")
        if self.time_key and not self.key:
            raise KeyProblem("time_key", "has no effect without `key`")
        return self


class Mqtt(DeviceWithLogin):
    libraries = {"paho": "paho-mqtt"}

    driver: Literal["mqtt"]
    host: Host
    port: TcpPort | None = None
    timeout: Annotated[Timeout, Field(ge=0.1)] = 2.0
    tls: bool = False
    ca_file: OneLine | None = None
    channels: Channels[MqttChannel]

    @property
    def endpoint(self) -> tuple[str, int]:
        return self.host, self.port or (_TLS_PORT if self.tls else _PLAIN_PORT)

    @property
    def wire_settings(self) -> dict[str, object]:
        return super().wire_settings | {"tls": self.tls}

    @property
    def sends_unasked(self) -> bool:
        return True

    def make_driver(self, connections: Connections) -> Driver:
        return MqttDriver(self, connections.share(self, lambda: Broker(self)))

    def check_channels(self) -> None:
        commands = {channel.write_topic for channel in self.channels.values()}
        for name, channel in self.channels.items():
            if channel.topic in commands:
                cause = "is also a write_topic, so our own command would pass for a reading"
                raise KeyProblem(f"channels.{name}.topic", cause)

    @model_validator(mode="after")
    def _certificates_need_tls(self) -> Self:
        if (self.ca_file or self.cert_file) and not self.tls:
            raise KeyProblem("tls", "must be true, or the certificates have no effect")
        return self


class MqttDriver:
    """Gives each channel's newest message, and gives it only once."""

    def __init__(self, device: Mqtt, broker: "Broker") -> None:
        self._device, self._broker = device, broker
        self._fresh: dict[str, Reading] = {}
        self._shown: dict[str, float] = {}  # the newest raw numbers, to confirm a write by
        self._skipped: dict[str, str] = {}  # why a channel's last message was no reading
        self._first_read_timeout = device.timeout
        self.topics = {channel.topic for channel in device.channels.values()}

    def read(self) -> dict[str, Reading]:
        broker, channels = self._broker, self._device.channels
        with broker.news:
            broker.listen(self)
            broker.news.wait_for(
                lambda: len(self._fresh) == len(channels), self._first_read_timeout
            )
            self._first_read_timeout = 0.0  # later reads take what is there
            fresh, self._fresh = self._fresh, {}
            unread = {name: Reading("unread", problem=self._silence(name)) for name in channels}
            return unread if broker.problem else unread | fresh

    def write(self, name: str, value: float) -> float:
        """The broker cannot speak for the device, so only the device's next messages confirm."""
        broker, channel, timeout = self._broker, self._device.channels[name], self._device.timeout
        number = to_number(channel, value)
        command = channel.write.replace("{value}", format(Decimal(f"{number + 0:.9g}"), "f"))

        def confirmed() -> bool:
            return shows_written(channel, number, self._shown.get(name, math.nan))

        with broker.news:
            broker.listen(self)
            if not broker.news.wait_for(lambda: broker.delivers(channel.topic), timeout):
                raise DeviceError(self._silence(name))
            self._fresh.pop(name, None)
            self._shown.pop(name, None)
            broker.publish(channel.write_topic or "", command)
            if broker.news.wait_for(confirmed, timeout):
                return value
            outcome = self._silence(name)
            if name in self._shown:
                outcome = f"{quoted(channel.topic)} shows {self._shown[name]:g}"
        raise DeviceError(f"{quoted(command)} was published, but after {timeout:g} s: {outcome}")

    def hear(self, topic: str, payload: str, retained: bool) -> None:
        for name, channel in self._device.channels.items():
            if channel.topic != topic:
                continue
            try:
                if retained:
                    raise _NoReading("a retained one, which may be of any age")
                text = _find_value(channel, payload, self._device.timeout)
            except _NoReading as what_came:
                self._skipped[name] = f", only {what_came}: {quoted(payload)}"
                continue
            self._skipped.pop(name, None)
            try:
                number = self._shown[name] = float(_WORDS.get(text.lower(), text))
            except ValueError:
                problem = f"{quoted(text)} is not a number"
                self._fresh[name] = Reading("failed", None, payload[:80], problem)
            else:
                missing = number in channel.missing
                self._fresh[name] = interpret(channel, number, payload[:80], missing)

    def forget(self) -> None:
        self._fresh, self._shown = {}, {}

    def _silence(self, name: str) -> str:
        topic = self._device.channels[name].topic
        if topic in self._broker.refused:
            return f"{self._broker.name}: may not subscribe to {quoted(topic)}"
        skipped = self._skipped.get(name, "")
        return self._broker.problem or f"no new message on {quoted(topic)}{skipped}"


class _NoReading(Exception):
    """Says what kind of message came instead."""


def _find_value(channel: MqttChannel, payload: str, timeout: float) -> str:
    if channel.key is None:
        return payload.strip().strip('"')
    try:
        fields = json.loads(payload)
    except (ValueError, RecursionError):
        raise _NoReading("one that is no JSON") from None
    value = _field(fields, channel.key)
    if channel.time_key:
        age = time.time() - _unix_time(_field(fields, channel.time_key))
        if not abs(age) <= timeout:
            raise _NoReading(f"one stamped {abs(age):.0f} s {'ago' if age > 0 else 'ahead'}")
    return "{...}" if isinstance(value, dict | list) else str(value)


def _field(fields: Any, key: str) -> Any:
    """Dots lead into nested objects and lists, unless they are part of a field's name."""
    if isinstance(fields, dict) and key in fields:
        return fields[key]
    try:
        for part in key.split("."):
            fields = fields[int(part)] if isinstance(fields, list) else fields[part]
    except (LookupError, TypeError, ValueError):
        raise _NoReading(f"one with no {quoted(key)}") from None
    return fields


def _unix_time(stamp: Any) -> float:
    try:
        if isinstance(stamp, str):
            return datetime.fromisoformat(stamp).timestamp()
        return float(stamp / 1000 if stamp > _UNIX_TIME_IS_IN_MS else stamp)
    except (ValueError, TypeError, OverflowError, OSError):
        raise _NoReading("one whose time cannot be read") from None


class Broker:
    """One connection, kept by a thread of its own. Callers hold `news` throughout.

    A message does not say how long it was on its way. So the broker is asked a question several
    times in a `timeout`: what comes after the answer cannot have left it before the question.
    Once that no longer proves messages younger than `timeout`, the connection is given up.

    Nothing is queued or sent again (QoS 0, a clean session), so that no command can reach a
    heater minutes late.
    """

    def __init__(self, device: Mqtt) -> None:
        self._device = device
        self.name = "{}:{}".format(*device.endpoint)
        self.news = threading.Condition()
        self.refused: set[str] = set()
        # A broker closes an older connection with the same id, and with it all that is on its way.
        self._id = f"softsense{secrets.token_hex(7)}"
        self._listeners: list[MqttDriver] = []
        self._subscribed: set[str] = set()
        self._commands: deque[tuple[str, str]] = deque()
        self._question: tuple[float, list[str]] | None = None  # when it was asked; its new topics
        self._proven_at = -math.inf  # when the last question that has been answered was asked
        self._trouble = "has not answered yet"
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._stay_connected, daemon=True)

    @property
    def problem(self) -> str:
        trouble = self._trouble or (self._no_answer if self._is_overdue() else "")
        return trouble and f"{self.name}: {trouble}"

    def listen(self, driver: MqttDriver) -> None:
        if driver not in self._listeners:
            self._listeners.append(driver)
        if self._thread.ident is None:
            self._thread.start()

    def delivers(self, topic: str) -> bool:
        return topic in self._subscribed and not self.problem

    def publish(self, topic: str, payload: str) -> None:
        self._commands.append((topic, payload))

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join(self._device.timeout)

    def _stay_connected(self) -> None:
        while not self._closed.is_set():
            trouble = "the connection is closed"
            try:
                self._converse()
            except ssl.SSLCertVerificationError as error:
                trouble = f"its certificate is not trusted ({error.verify_message}); see ca_file"
            except OSError as error:
                cure = "check the broker, its port, `tls` and the certificates"
                trouble = f"{error.strerror or error}; {cure}"
            except Exception as error:  # whatever a broker sends, this thread must go on
                trouble = str(error) or repr(error)
            with self.news:
                self._trouble, self._subscribed = trouble, set()
                self._commands.clear()
                for driver in self._listeners:
                    driver.forget()
            self._closed.wait(_RECONNECT_EVERY)

    def _converse(self) -> None:
        """One connection, from its start to the error that ends it."""
        client = self._new_client()
        client.connect(*self._device.endpoint)
        connection: Any = client.socket()
        if connection is None:
            raise ConnectionError("the connection was closed")
        self._proven_at = time.monotonic()
        self._question = (self._proven_at, [])  # the first is the request to connect
        try:
            while not self._closed.is_set():
                with self.news:
                    if self._is_overdue():
                        raise DeviceError(self._no_answer)
                    self._send_what_is_due(client)
                if client.loop(_LOOK_EVERY):
                    raise ConnectionError("the connection was closed")
            client.disconnect()
        except BaseException:
            discard_unsent_on_close(connection)
            raise
        finally:
            connection.close()

    def _new_client(self) -> "Client":
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        device = self._device
        client = Client(CallbackAPIVersion.VERSION2, self._id, reconnect_on_failure=False)
        client.connect_timeout = device.timeout
        if device.username:
            client.username_pw_set(device.username, device.password)
        if device.tls:
            context = ssl.create_default_context(cafile=device.ca_file)
            if device.cert_file:
                context.load_cert_chain(device.cert_file, device.key_file, password="")
            client.tls_set_context(context)
        client.on_connect = lambda _client, _data, _flags, code, _more: self._connected(code)
        client.on_subscribe = lambda _client, _data, _id, codes, _more: self._answered(codes)
        client.on_unsubscribe = lambda *_: self._answered([])
        client.on_message = lambda _client, _data, message: self._hear(message)
        return client

    def _send_what_is_due(self, client: "Client") -> None:
        while self._commands:
            client.publish(*self._commands.popleft())
        if self._question:
            return
        now = time.monotonic()
        wanted = {topic for driver in self._listeners for topic in driver.topics}
        new_topics = sorted(wanted - self._subscribed - self.refused)
        if new_topics:
            self._question = (now, new_topics)
            client.subscribe([(topic, 0) for topic in new_topics])
        elif now - self._proven_at > self._device.timeout / _CHECKS_PER_TIMEOUT:
            self._question = (now, [])
            client.unsubscribe(self._id)  # which changes nothing, but is always answered

    def _connected(self, code: "ReasonCode") -> None:
        if code.is_failure:
            raise DeviceError(f"the broker refuses us: {code}; check username and password")
        with self.news:
            self._trouble, self.refused = "", set()
            self._answered([])

    def _answered(self, codes: list["ReasonCode"]) -> None:
        with self.news:
            if self._question:
                self._proven_at, topics = self._question
                self._question = None
                for topic, code in zip(topics, codes, strict=True):
                    (self.refused if code.is_failure else self._subscribed).add(topic)
                self.news.notify_all()

    def _hear(self, message: "MQTTMessage") -> None:
        # An empty message only clears a retained one.
        if not 0 < len(message.payload) <= _LONGEST_PAYLOAD:
            return
        payload = message.payload.decode(errors="replace").rstrip("\0")  # as C strings end
        with self.news:
            if not self._is_overdue():
                for driver in self._listeners:
                    driver.hear(message.topic, payload, message.retain)
                self.news.notify_all()

    def _is_overdue(self) -> bool:
        return time.monotonic() - self._proven_at > self._device.timeout

    @property
    def _no_answer(self) -> str:
        return f"no answer from the broker in {self._device.timeout:g} s"
