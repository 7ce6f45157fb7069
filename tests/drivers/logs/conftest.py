import pytest

from softsense import LogOptions, read_log


@pytest.fixture
def read_text(tmp_path):
    """Reads a log from its content, in which ` / ` ends a line."""

    def read(content, **flags):
        (tmp_path / "log.txt").write_text(content.replace(" / ", "\n") + "\n", encoding="utf-8")
        return read_log(tmp_path / "log.txt", LogOptions(**flags))

    return read


@pytest.fixture
def table_of():
    """A log's seconds from its first row, and its numbers by name, with None for a missing one."""

    def table(log):
        found = {} if log.time is None else {"@": (log.time - log.time[0]).round(6).tolist()}
        clock = log.understood.get("time", "").split(" + ")
        for column in log.columns:
            if column.text is None and not column.fault and column.heading not in clock:
                name = f"{column.name} [{column.unit}]" if column.unit else column.name
                found[name] = [None if v != v else v for v in column.values.tolist()]
        return found

    return table
