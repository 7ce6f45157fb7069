"""The Grafana dashboards and the compose file, as far as that goes without Grafana or Docker."""

import json
import re
import shutil
import subprocess
import sys
import time

import pytest

from softsense import dashboard, load_plant
from tests.processes import ENVIRONMENT, ROOT, SOFTSENSE, Served, free_port, wait_for

RIGS = ("heater_mixer", "quadruple_tank")
SHIPPED = ROOT / "service/grafana/dashboards"
MODULES = ROOT / "tests/service/grafana/node_modules"


@pytest.mark.parametrize("rig", RIGS)
def test_the_shipped_dashboards_are_what_the_command_writes(lab, rig):
    assert lab.command("dashboard", rig).stdout == (SHIPPED / f"{rig}.json").read_text()


def type_errors(folder, documents):
    """TypeScript will not take a string for an enum, so enums are first widened to their texts."""
    lines = [
        'import type { Dashboard } from "@grafana/schema";',
        "type Json<T> = T extends string ? `${T}` : T extends object"
        " ? { [K in keyof T]: Json<T[K]> } : T;",
        *(f"export const d{i}: Json<Dashboard> = {text};" for i, text in enumerate(documents)),
    ]
    (folder / "dashboards.ts").write_text("\n".join(lines))
    options = ["--noEmit", "--strict", "--skipLibCheck", "--module", "preserve"]
    command = [MODULES / ".bin/tsc", *options, "dashboards.ts"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False).stdout


@pytest.mark.skipif(not MODULES.exists(), reason="run npm install in tests/service/grafana")
@pytest.mark.slow
def test_dashboards_pass_grafanas_types(tmp_path):
    (tmp_path / "node_modules").symlink_to(MODULES)
    documents = [dashboard(load_plant(rig)) for rig in (*RIGS, "tclab")]
    assert type_errors(tmp_path, documents) == ""
    assert "gridPosition" in type_errors(
        tmp_path, [documents[0].replace("gridPos", "gridPosition")]
    )


@pytest.mark.needs("influxd")
def test_a_dashboard_shows_that_a_stopped_services_data_are_old(influx):
    panels = {p["title"][:11]: p for p in json.loads(dashboard(load_plant("tclab")))["panels"]}

    def shown(title, field):
        query = panels[title]["targets"][0]["query"].replace("$timeFilter", "time > now() - 30m")
        return [row[field] for row in influx.query(query.replace("$__interval", "10s"))]

    def write(seconds_ago):
        stamp = time.time_ns() - seconds_ago * 10**9
        lines = ['estimate,rig=tclab quality="good"', 'sensor,rig=tclab,sensor=T1 status="fused"']
        influx.write("".join(f"{line} {stamp}\n" for line in lines)).raise_for_status()

    write(seconds_ago=60)
    assert shown("Quality now", "quality") == []
    assert panels["Quality now"]["fieldConfig"]["defaults"]["noValue"] == "stale"
    for title, field, word in [("Quality", "quality", "good"), ("Sensor stat", "last", "fused")]:
        states = shown(title, field)
        assert (word in states, states[-4:]) == (True, [None] * 4)
    wait_for(lambda: write(seconds_ago=0) or shown("Quality now", "quality") == ["good"])


@pytest.fixture
def compose(tmp_path):
    if not (program := shutil.which("docker-compose")):
        pytest.skip("docker-compose is not installed")
    shutil.copy(ROOT / "docker-compose.yml", tmp_path)
    run = {"cwd": tmp_path, "env": ENVIRONMENT, "capture_output": True, "text": True}
    command = [program, "config", "--format", "json"]
    assert "stack_secrets" in subprocess.run(command, check=False, **run).stderr
    subprocess.run([sys.executable, "-m", "service.stack_secrets"], check=True, **run)
    assert (tmp_path / ".env").stat().st_mode & 0o077 == 0
    return json.loads(subprocess.run(command, check=True, **run).stdout)["services"]


def test_the_compose_file_is_valid_pinned_and_on_loopback(compose):
    for service in compose.values():
        assert service["healthcheck"]["test"] and service["restart"] == "unless-stopped"
        assert "build" in service or re.search(r":\d+\.\d+\.\d+$", service["image"])
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", []))


@pytest.mark.slow
@pytest.mark.needs("influxd")
def test_composes_commands_talk_to_each_other_and_fill_every_panel(lab, influx, compose):
    local = {
        r"http://influxdb:8086": influx.flags[1],
        r"0\.0\.0\.0|\b(heater|tanks)\b": "127.0.0.1",
        r"^/data$": "data",
        **{rf"\b{port}\b": str(free_port()) for port in (5020, 5021, 8000)},
    }

    def here(words):
        for pattern, replacement in local.items():
            words = [re.sub(pattern, replacement, word) for word in words]
        return words

    for name in ("heater", "tanks"):
        lab.start([*SOFTSENSE, *here(compose[name]["command"])]).expect("answers on")
    own = compose["softsense"]
    service = lab.start([*SOFTSENSE, *here(own["command"])], Served, own["environment"]).connect()
    for rig in RIGS:
        service.until(lambda estimate: estimate["quality"] == "good", rig=rig)
    for name in ("heater", "tanks", "softsense"):
        check = here(compose[name]["healthcheck"]["test"][2:])
        subprocess.run([sys.executable, *check], check=True)

    for rig in RIGS:
        panels = json.loads((SHIPPED / f"{rig}.json").read_text())["panels"]
        for target in (target for panel in panels for target in panel.get("targets", [])):
            query = target["query"].replace("$timeFilter", "time > now() - 30m")
            query = query.replace("$__interval", "1s")
            wait_for(lambda q=query: any(None not in r.values() for r in influx.query(q)), query)
