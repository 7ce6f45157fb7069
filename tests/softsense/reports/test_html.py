import pytest

from softsense import fit, replay, report, simulate, tune
from tests.plants import plant


@pytest.mark.slow
def test_a_report_stands_alone_and_shows_text_as_text(tmp_path, browser):
    title = "<script>document.title='hacked'</script>"
    rig = plant(
        overrides={"title": title, "states.x.unit": r"$\broken{$", "simulation.inputs.u": 1}
    )
    log = simulate(rig, 500, 0)
    for result, phrase in [
        (replay(rig, log), "the filter is consistent"),
        (replay(plant(overrides={"title": title, "states.x.noise": 1e-3}), log), "too narrow"),
        (fit(rig, log, ["gain"]), "Lack of fit"),
        (tune(rig, log), "states.x.noise"),
    ]:
        report(result, tmp_path / "report.html")
        browser.get((tmp_path / "report.html").as_uri())
        assert title in browser.text("h1")
        assert phrase in browser.text("body")
        drawn = "return [...document.images].map(i => i.naturalWidth > 0 && i.src.slice(0, 5))"
        assert browser.execute_script(drawn) == ["data:"] * 2


@pytest.mark.filterwarnings("error")
def test_chinese_text_brings_no_warnings(tmp_path):
    rig = plant(overrides={"title": "水箱", "states.x.unit": "厘米", "simulation.inputs.u": 1})
    report(replay(rig, simulate(rig, 100, 0)), tmp_path / "report.html")
    assert "水箱" in (tmp_path / "report.html").read_text(encoding="utf-8")
