"""What `probe` prints."""

from collections.abc import Sequence

from drivers.probing import ChannelReport
from softsense.reports.terminal import print_json, print_table, printable


def show_channels(reports: Sequence[ChannelReport], json: bool) -> None:
    if json:
        print_json({"channels": {report.name: report for report in reports}})
        return
    rows = [(r.device, r.name, _raw(r), r.value, r.unit, r.status) for r in reports]
    print_table(("device", "channel", "raw", "value", "unit", "status"), rows)
    for report in reports:
        for remark in filter(None, [report.problem, *report.hints]):
            print(f"{report.name}: {printable(remark)}")


def _raw(report: ChannelReport) -> object:
    if isinstance(report.raw, tuple):
        return " ".join(f"0x{register:04X}" for register in report.raw)
    return report.raw
