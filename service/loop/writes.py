"""A controller's writes to one rig. Each goes through its input's guard."""

import sqlite3
from collections.abc import Mapping

from drivers.interface import DeviceError
from service.journal.writer import Journal
from service.loop.mailbox import Mailbox
from service.loop.messages import Command, Outcome, Refused
from service.loop.safe_values.guard import Guard


class Actuation:
    def __init__(self, guards: Mapping[str, Guard], mailbox: Mailbox) -> None:
        self._guards, self._mailbox = guards, mailbox

    @property
    def problems(self) -> dict[str, str]:
        problems = {f"safe value of {name}": guard.problem for name, guard in self._guards.items()}
        return {subject: problem for subject, problem in problems.items() if problem}

    def overtake(self, command: Command) -> None:
        """This one holds only safe values, and jumps the queue: no older write may undo it."""
        for name in command.argument:
            self._guards[name].overtaken_by = command.id

    def write(self, command: Command, journal: Journal | None) -> Outcome:
        """In the order given. After a refusal, only safe values are still written.

        Safe values need no `journal`, and so may be written from any thread.
        """
        written: dict[str, float] = {}
        refusals: list[tuple[str, Refused]] = []
        for name, value in command.argument.items():
            try:
                if value == self._guards[name].actuator.safe:
                    self._mailbox.note("write", {"name": name, "value": value})
                    written[name] = self._guards[name].write_safe()
                elif not refusals:
                    assert journal
                    _record_before_sending(journal, name, value)
                    written[name] = self._guards[name].write(value, command.id)
            except Refused as refusal:
                refusals.append((name, refusal))
                self._note_failure(name, value, refusal)
            except DeviceError as error:
                refusals.append((name, Refused(409, f"not confirmed: {error}")))
                self._note_failure(name, value, error)
        if not refusals:
            return Outcome(command.id, 200, {"inputs": written})
        causes = [f"{name}: {refusal}" for name, refusal in refusals]
        causes += [f"already written: {', '.join(written)}"] if written else []
        return Outcome(command.id, refusals[0][1].status, {"detail": "; ".join(causes)})

    def _note_failure(self, name: str, value: float, cause: Exception) -> None:
        self._mailbox.note("unconfirmed", {"name": name, "value": value, "cause": str(cause)})


def _record_before_sending(journal: Journal, name: str, value: float) -> None:
    try:
        journal.note("write", name=name, value=value)
    except (sqlite3.Error, OSError) as error:
        raise Refused(503, f"not written, as the journal cannot record it: {error}") from None
