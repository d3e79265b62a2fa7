import csv
import json
import os
import shutil

import matplotlib
import pytest
from matplotlib.text import Text
from selenium import webdriver
from selenium.webdriver.common.by import By

import cosim
from cosim.output.overview import overview
from cosim.output.plots import render
from helpers import assert_identical, scenario

NAMES = ["<b>$x^$</b>", "=1+1", "_hidden"]
KINDS = ["round-robin", "uoi", "aloha"]
STUDY = scenario(
    "wiener", [{"kind": k, "name": n} for k, n in zip(KINDS, NAMES, strict=True)], 4, 0.8, slots=300
)
SWEPT = STUDY | {"sweep": {"plants.0.count": [4, 60]}}


@pytest.fixture
def browser(tmp_path):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        assert not os.environ.get("CI"), "CI must install Chromium"
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage")
    flags = ["--headless", "--no-first-run", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += [f"--disable-{feature}" for feature in quiet] + [
        "--host-resolver-rules=MAP * ~NOTFOUND"
    ]
    for flag in flags + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"performance": "ALL", "browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def test_the_report_works_offline_keeps_names_as_text_and_repeats_the_run(
    cli, toml, tmp_path, browser
):
    assert cli("run", toml(SWEPT), "--out", "study").code == cli("report", "study").code == 0
    page = (tmp_path / "study" / "report.html").as_uri()
    browser.get(page)

    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    sent = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
    requested = {request["request"]["url"] for request in sent if request["documentURL"] == page}
    assert {url for url in requested if not url.startswith("data:")} == {page}
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []

    rows = browser.find_element(By.CSS_SELECTOR, ".point tbody").find_elements(By.TAG_NAME, "tr")
    cells = [[cell.text for cell in row.find_elements(By.TAG_NAME, "td")] for row in rows]
    assert [(row[0], row[1], row[5]) for row in cells] == [
        ("1", "=1+1", "better"),
        ("2", "<b>$x^$</b>", "-"),
        ("3", "_hidden", "worse"),
    ]
    assert browser.find_elements(By.TAG_NAME, "b") == []
    assert "has not settled" in browser.find_element(By.ID, "warnings").text
    assert all(
        image.get_property("naturalWidth") > 500
        for image in browser.find_elements(By.TAG_NAME, "img")
    )

    (tmp_path / "again.toml").write_text(browser.find_element(By.ID, "scenario").text)
    assert_identical(cosim.run(tmp_path / "again.toml"), cosim.load_results(tmp_path / "study"))


@pytest.mark.parametrize("table", [STUDY, SWEPT])
def test_names_stay_text_in_plots(table):
    figure = overview(cosim.run(table), "uoi")
    render(figure, "png")  # `$x^$` as mathematics would raise
    shown = {text.get_text().replace(r"\$", "$") for text in figure.findobj(Text)}
    assert set(NAMES) <= shown


def test_names_stay_text_in_the_table_and_the_csv(cli, toml, tmp_path):
    table = cli("run", toml(STUDY), "--out", "study", "--baseline", "=1+1").out
    assert all(f"\n{name} " in table for name in NAMES)
    for name in ("results", "paired", "replications", "terminals"):
        with (tmp_path / "study" / f"{name}.csv").open(encoding="utf-8") as file:
            cells = {cell for row in csv.reader(file) for cell in row}
        assert {"<b>$x^$</b>", "'=1+1"} <= cells
        assert "=1+1" not in cells


def test_a_users_latex_setting_does_not_reach_the_plots(cli, toml, tmp_path):
    with matplotlib.rc_context({"text.usetex": True}):
        assert cli("run", toml(SWEPT), "--out", "study").code == cli("report", "study").code == 0
    assert "data:image/" in (tmp_path / "study" / "report.html").read_text()
