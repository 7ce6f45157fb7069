"""Making sure that a log's time runs forwards, and saying where it does not."""

from collections.abc import Callable, Iterator

import numpy as np

from drivers.logs.log import Array, Log, LogOptions
from drivers.logs.series import Block, Series, Texts, blocks, collected, first_true, steps
from plant_configs.schema.errors import InputError, quoted

_STRAY_ROWS = 3  # so few may come late; more, over times that were covered, are another run
_NEARLY_HALF_A_DAY, _HALF_A_DAY = 11 * 3600, 12 * 3600  # seconds, as from 12:59 to 1:00
_LOOKED_AT = 10_000  # rows on each side of a step back


def make_forward(log: Log, options: LogOptions) -> None:
    time = log.seconds()
    row = first_true(step < 0 for step in steps(time))
    if row is None:
        return
    if options.backwards == "join":
        log.time = collected(_with_restarts_joined(time, log.period or 0), time)
        log.notes.append(f"the clock restarts on line {log.lines[row + 1]}; the parts are joined")
    elif options.backwards == "sort" or not any((step > 0).any() for step in steps(time)):
        order = np.argsort(time[:], kind="stable")

        def in_order(series: Series | Texts) -> Iterator[Block]:
            whole = series[:]  # sorting alone needs a whole column in memory
            return (picked(whole, rows) for rows in blocks(order))

        rearrange(log, in_order)
        log.time = collected(in_order(time), time)
        log.notes.append("the rows are sorted by time")
    else:
        raise refusal_to_go_back(log.source, time, log.lines)


def refusal_to_go_back(source: str, time: Series, lines: Series, series: str = "") -> InputError:
    """Sorting is advised only where it would not shuffle two runs or series into one."""
    row = (first_true(step < 0 for step in steps(time)) or 0) + 1
    before, after = time[:row], time[row : row + _LOOKED_AT]
    run = after[: 1 + (first_true([np.diff(after) < 0]) or len(after))]
    covered_again = np.count_nonzero((run >= before[0]) & (run < before[-1]))
    covered_before = np.count_nonzero((before > run[0]) & (before <= run[-1]))
    is_second_run = min(covered_again, covered_before) >= _STRAY_ROWS or run[0] == before[0]
    fall = before[-1] - run[0]
    sort = "--backwards sort if rows are out of order"
    if series:
        cure = "split the file there" if is_second_run else f"pass {sort}"
    elif _NEARLY_HALF_A_DAY < fall < _HALF_A_DAY and not is_second_run:
        cure = "if the hours lack AM and PM, pass --backwards join"
    elif is_second_run:
        cure = (
            "pass --backwards join if the clock restarted; if another series begins, name the "
            "column that tells them apart with --series, or split the file there"
        )
    else:
        cure = f"pass --backwards join if the clock restarted, or {sort}"
    within = f" in the series {quoted(series)}" if series else ""
    return InputError(f"{source}: line {lines[row]}: time goes back by {fall:g} s{within}; {cure}")


def _with_restarts_joined(time: Series, period: float) -> Iterator[Array]:
    """Each step back becomes one period forward."""
    yield time[:1]
    beginning, elapsed = time[0], np.zeros(1)
    for step in steps(time):
        forward = np.where(step < 0, period, step)
        elapsed = np.cumsum(np.concatenate([elapsed[-1:], forward]))[1:]
        yield beginning + elapsed


def rearrange(log: Log, arranged: Callable[[Series | Texts], Iterator[Block]]) -> None:
    log.lines = collected(arranged(log.lines), log.lines)
    for column in log.columns:
        if column.word_numbers is not None:
            column.word_numbers = collected(arranged(column.word_numbers), column.word_numbers)
        if column.text is None:
            column.values = collected(arranged(column.values), column.values)
        else:
            column.text = collected(arranged(column.text), column.text)


def picked(block: Block, rows: np.ndarray) -> Block:
    return [block[row] for row in rows] if isinstance(block, list) else block[rows]
