"""A controller's writes to one rig. Each passes its input's writer, in `safe_values`."""

from collections.abc import Mapping
from http import HTTPStatus

from drivers.interface import DeviceError
from service.journal.errors import JournalError
from service.journal.writer import Journal
from service.loop.mailbox import Mailbox
from service.loop.messages import Command, Outcome
from service.loop.safe_values.writer import NotWritten, SafeValueWriter


class ControllerWrites:
    def __init__(self, writers: Mapping[str, SafeValueWriter], mailbox: Mailbox) -> None:
        self._writers, self._mailbox = writers, mailbox

    @property
    def problems(self) -> dict[str, str]:
        writers = self._writers.items()
        return {f"safe value of {name}": each.problem for name, each in writers if each.problem}

    def overtake(self, command: Command) -> None:
        """This one holds only safe values, and jumps the queue: no older write may undo it."""
        for name in command.argument:
            self._writers[name].overtaken_by = command.id

    def write(self, command: Command, journal: Journal | None) -> Outcome:
        """In the order given. After a failure, only safe values are still written.

        Safe values need no `journal`, and so may be written from any thread.
        """
        written: dict[str, float] = {}
        failures: list[tuple[HTTPStatus, str]] = []
        for name, value in command.argument.items():
            writer = self._writers[name]
            try:
                if value == writer.actuator.safe:
                    self._mailbox.add_event("write", {"name": name, "value": value})
                    written[name] = writer.write_safe_now()
                elif not failures:
                    assert journal
                    _record_before_sending(journal, name, value)
                    written[name] = writer.write_other(value, command.id)
            except NotWritten as error:
                failures.append((HTTPStatus.SERVICE_UNAVAILABLE, f"{name}: {error}"))
                self._record_failure(name, value, error)
            except DeviceError as error:
                failures.append((HTTPStatus.CONFLICT, f"{name}: not confirmed: {error}"))
                self._record_failure(name, value, error)
        if not failures:
            return Outcome(command.id, HTTPStatus.OK, {"inputs": written})
        first_status, _ = failures[0]
        causes = [cause for _, cause in failures]
        if written:
            causes.append(f"already written: {', '.join(written)}")
        return Outcome(command.id, first_status, {"detail": "; ".join(causes)})

    def _record_failure(self, name: str, value: float, cause: Exception) -> None:
        self._mailbox.add_event("unconfirmed", {"name": name, "value": value, "cause": str(cause)})


def _record_before_sending(journal: Journal, name: str, value: float) -> None:
    try:
        journal.add_event("write", name=name, value=value)
    except JournalError as error:
        raise NotWritten(f"not written, as the journal cannot record it: {error}") from None
