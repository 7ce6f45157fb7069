"""The live page in a real browser."""

import csv
import os
import signal

import pytest

from tests.processes import BEARER, ROOT, TOKEN, free_port, overrides, wait_for

INKED_COLUMNS = """
const canvas = document.querySelector(`[data-name=${arguments[0]}] canvas`);
if (!canvas) return 0;
const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const columns = new Set();
for (let i = 0; i < data.length; i += 4) {
  if (arguments[1].every((c, k) => Math.abs(data[i + k] - c) < 25)) columns.add((i / 4) % width);
}
return columns.size / width;
"""
MISLEAD_DOWNLOADS = """
const real = fetch;
window.fetch = (url, how) => real(url.replace("quadruple_tank/history", "gone/history"), how);
"""
ESTIMATE, READING = [0x25, 0x63, 0xC9, 255], [0xD9, 0x73, 0x0D, 255]


def inked(browser, name, colour):
    """The share of a chart's width that has this colour somewhere."""
    return browser.execute_script(INKED_COLUMNS, name, colour)


@pytest.mark.slow
def test_charts_fill_a_fault_comes_and_goes_and_the_page_outlives_a_restart(lab, browser):
    title = "<img src=x onerror='window.hacked=1'> & <b>tank</b>"
    fault = {"at": 100, "fault": "open", "on": "T2", "duration": 80, "every": 200}
    settings = {"heater_mixer:title": title, "heater_mixer:simulation.events": [fault]}
    flags = ["--port", free_port(), "--speed", 20, *overrides(settings)]
    demo = lab.serve(*flags, command="demo")
    wait_for(lambda: demo.health()["status"] != "down")
    browser.get(demo.url)
    wait_for(lambda: inked(browser, "beta", ESTIMATE) > 0.6 and inked(browser, "h2", READING) > 0.1)
    assert browser.text("h1") == title
    assert browser.execute_script("return window.hacked ?? document.images.length") == 0
    assert "the simulator's truth" in browser.text(".key")
    assert browser.text("[data-name=beta] .basis") == "band rests on the model alone"
    wait_for(lambda: "failed" in browser.text("#sensors") and browser.text("#quality") != "good")
    wait_for(lambda: browser.text("#sensors").count("fused") == 2)
    assert browser.get_log("browser") == []

    browser.find_element("id", "download").click()
    wait_for((saved := lab.folder / "heater_mixer.csv").exists)
    assert next(csv.DictReader(saved.read_text().splitlines()))["beta"] == "0.8"

    demo.stop()
    wait_for(lambda: "No connection" in browser.text("#banner"))
    lab.serve(*flags, command="demo")
    wait_for(lambda: not browser.text("#banner") and browser.text("#quality") == "good")
    browser.find_element("link text", "Quadruple tank").click()
    wait_for(lambda: inked(browser, "h3", ESTIMATE) > 0.4)

    phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    wait_for(lambda: browser.execute_script("return document.documentElement.scrollWidth") <= 360)


@pytest.mark.slow
def test_the_page_asks_for_the_token_and_shows_a_stale_loop(tanks, lab, browser):
    # The service stays on loopback, and is only told that it is not.
    (lab.folder / "sitecustomize.py").write_text(
        "from service.settings import Settings\nSettings.on_loopback = False\n"
    )
    service = tanks.serve(env={"PYTHONPATH": f"{lab.folder}{os.pathsep}{ROOT}"})
    browser.get(service.url)
    for token, prompt in (("wrong", "SOFTSENSE_TOKEN"), (TOKEN, "not accepted")):
        wait_for(lambda prompt=prompt: prompt in browser.text("#login"))
        browser.find_element("name", "token").send_keys(token + "\n")
    wait_for(lambda: inked(browser, "h3", ESTIMATE) > 0.1)
    assert "truth" not in browser.text(".key")

    browser.execute_script(MISLEAD_DOWNLOADS)
    browser.find_element("id", "download").click()
    wait_for(lambda: "Not saved: unknown rig 'gone'" in browser.text(".title"))
    assert not list(lab.folder.glob("*.csv"))
    browser.refresh()
    wait_for(lambda: browser.text("#download"))
    browser.find_element("id", "download").click()
    wait_for((lab.folder / "quadruple_tank.csv").exists)

    os.kill(service.get("/health", BEARER)["loop"]["pid"], signal.SIGSTOP)
    wait_for(lambda: "Stale" in browser.text("#banner"))


@pytest.mark.slow
def test_the_page_shows_a_heater_that_could_not_be_switched_off(bath, browser):
    bath.describe(safe_after=1)
    service = bath.serve()
    service.estimate()
    bath.heater.dead = True
    assert service.put(heater=80).status_code == 409
    browser.get(service.url)
    wait_for(lambda: "NOT SWITCHED OFF: bath: heater" in browser.text("#banner"))
    bath.heater.dead = False
    wait_for(lambda: not browser.text("#banner"))
