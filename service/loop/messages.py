"""What the web process and the loop process say to each other, pickled over pipes."""

from dataclasses import dataclass, field
from typing import Any, Literal

from plant_configs.schema.tables import Plant
from service.journal.entries import PackedTick
from service.settings import Settings

LOG_FORMAT = "%(asctime)s %(levelname)s %(message)s"
Action = Literal["write", "measure", "push", "abandon_journal"]


@dataclass(frozen=True)
class Start:
    plants: list[Plant]
    settings: Settings
    served: dict[str, int]
    """The newest seq that clients have seen of each rig."""
    counters: dict[str, dict[str, int]]


@dataclass(frozen=True)
class Command:
    id: int
    rig: str
    action: Action
    argument: Any
    expires: float
    """On the monotonic clock. A command that has waited this long is not carried out."""


@dataclass(frozen=True)
class PushedSample:
    """The argument of a `push`."""

    values: dict[str, float]
    stamp: int
    has_own_time: bool
    """If not, `stamp` is when it arrived."""
    taken: float
    """The same moment on the monotonic clock, but never later than its arrival."""


@dataclass(frozen=True)
class Outcome:
    id: int
    status: int
    """As in HTTP."""
    body: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Report:
    """How one rig is doing, sent after each tick. A newer one replaces an unsent one."""

    rig: str
    tick: PackedTick | None = None
    """The newest one that is in the journal."""
    taken: float = 0.0
    """When that tick's readings were taken, on the monotonic clock."""
    skipped: int = 0
    clock_jumps: int = 0
    problems: dict[str, str] = field(default_factory=dict)
    set_aside: tuple[str, ...] = ()


@dataclass(frozen=True)
class Counters:
    """For a rig's journal, which only the loop writes while it runs."""

    rig: str
    values: dict[str, int]


@dataclass(frozen=True)
class Stop:
    """Without this, the end of the pipe means that the web process has died."""


@dataclass(frozen=True)
class Heartbeat:
    overdue: list[str]
    """The safe values that are due and not known to be in place."""


ToLoop = Start | Command | Counters | Stop
FromLoop = Report | Outcome | Heartbeat


class Refused(Exception):
    """A command cannot be carried out."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status

    def outcome(self, command_id: int = 0) -> Outcome:
        return Outcome(command_id, self.status, {"detail": str(self)})
