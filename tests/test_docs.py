"""The manual's commands run, its links lead somewhere, and its reference matches the schema."""

import re
import subprocess
import sys

import pytest

from drivers.modbus.settings import ModbusAscii, ModbusChannel, ModbusRtu, ModbusTcp
from drivers.mqtt import Mqtt, MqttChannel
from drivers.opcua import OpcUa, OpcUaChannel
from drivers.push import Push, PushChannel
from drivers.serial_line.settings import LineChannel, SerialLine
from plant_configs.schema import estimator_settings, lookup_tables, scenario, validation
from plant_configs.schema import tables as schema
from tests.processes import ENVIRONMENT, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SECTIONS = {
    "Expressions": [],
    "Top level": [schema.Plant],
    "Parameters": [schema.Parameter],
    "Inputs": [schema.Input],
    "Tables": [lookup_tables.Lookup],
    "States": [schema.State],
    "Measurements": [schema.Measurement],
    "Outputs": [schema.Output],
    "An alarm": [schema.Limits],
    "A bias or trend": [schema.Disturbance],
    "Estimator": [estimator_settings.EstimatorSettings],
    "Covariance": [estimator_settings.Covariances, estimator_settings.Covariance],
    "Validation": [validation.Validation, validation.BandRecord],
    "Devices": [ModbusRtu, ModbusAscii, ModbusTcp, SerialLine, Push, Mqtt, OpcUa],
    "Channels": [ModbusChannel, LineChannel, PushChannel, MqttChannel, OpcUaChannel],
    "Simulation": [scenario.Scenario, scenario.Signal],
    "Events": [scenario.Event],
}


def blocks(page):
    return re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.posix
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_the_commands_of_a_page_run(page, tmp_path):
    alias = f'softsense() {{ "{sys.executable}" -m softsense "$@"; }}\n'
    for language, code in blocks(page):
        command = ["sh", "-ec", alias + code] if language == "sh" else [sys.executable, "-c", code]
        done = subprocess.run(
            command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, check=False
        )
        assert done.returncode == 0, (code, done.stderr.decode())


def test_the_reference_has_every_key_and_no_other():
    _, *sections = re.split(r"(?m)^## ", (ROOT / "docs/plant-file.md").read_text("utf-8"))
    documented = {
        text.partition("\n")[0]: set(
            re.findall(r"\w+", " ".join(re.findall(r"(?m)^\| (`.*?) \|", text)))
        )
        for text in sections
    }
    keys = {
        title: {key for t in tables for key in t.model_fields} for title, tables in SECTIONS.items()
    }
    assert documented == keys


def test_the_source_files_that_the_docs_name_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", "".join(page.read_text("utf-8") for page in PAGES))
    written_by_the_reader = {"estimators/filters/fading.py", "drivers/text_files.py"}
    assert len(named) > 20
    for name in set(named) - written_by_the_reader:
        assert (ROOT / name).exists() or (ROOT / "estimators" / name).exists(), name


def test_links_lead_somewhere():
    links = [
        (p, *m)
        for p in PAGES
        for m in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", p.read_text("utf-8"))
    ]
    assert len(links) > 20
    for page, name, anchor in links:
        target = page.parent / (name or page.name)
        assert target.exists(), (page.name, name)
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
