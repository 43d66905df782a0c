"""report.html in headless Chromium."""

import shutil

import numpy as np
import pytest
from astropy.table import Table
from astropy.wcs import WCS

from gpusources import Band, extract, load
from gpusources.outputs.catalog import filled
from gpusources.simulation.skies import simulate
from tests.helpers import gpusources, need, sky_map

HOSTILE = "</script><img src=x onerror=alert(1)>{{7*7}}"


@pytest.fixture
def browse():
    """Opens a report. Afterwards, no page may have had an error or asked for anything but itself."""
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    need(program, "Chromium is not installed")
    from playwright.sync_api import sync_playwright

    problems = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)

        def open_page(folder):
            page, address = (
                browser.new_page(viewport={"width": 1500, "height": 900}, offline=True),
                (folder / "report.html").as_uri(),
            )
            page.on("pageerror", lambda error: problems.append(error))
            page.on("console", lambda message: message.type == "error" and problems.append(message.text))
            page.on(
                "request",
                lambda request: request.url.startswith((address, "data:", "blob:")) or problems.append(request.url),
            )
            page.goto(address)
            page.wait_for_selector("body[data-ready]")
            return page

        yield open_page
        browser.close()
    assert problems == []


def column(page, number):
    return [float(text) for text in page.locator(f".row span:nth-child({number})").all_inner_texts()]


def test_the_table_the_map_and_the_source_are_linked(browse, finished):
    page, catalog = browse(finished), Table(load(finished).catalog)
    page.get_by_text("Flux", exact=True).click()
    assert column(page, 6) == pytest.approx(sorted(catalog["flux_250"], reverse=True), rel=0.01, abs=1e-3)
    page.fill("#filter", "flux > 1 sig>=10")
    assert set(column(page, 1)) == set(catalog["id"][(catalog["flux_250"] > 1) & (catalog["significance"] >= 10)])
    page.fill("#filter", "")

    source = catalog[4]
    x, y = page.evaluate("([x, y]) => toScreen(x, y)", [source["x"], source["y"]])
    page.click("#map", position={"x": x, "y": y})
    assert page.inner_text("#source-title").startswith("Source 5 ")
    assert (page.locator("#stamps canvas").count(), page.locator("#sed circle, #sed path").count()) == (12, 3)
    assert page.evaluate("([x, y]) => toSky(x, y)", [source["x"], source["y"]]) == pytest.approx(
        [source["ra"], source["dec"]], abs=1e-5
    )

    page.evaluate("document.getElementById('scroll').scrollTop = 0; drawRows()")  # only the rows in view exist
    page.locator(".row").first.click()
    assert page.evaluate("[map.x, map.y]") == pytest.approx(list(catalog["x", "y"][catalog["flux_250"].argmax()]))
    before = page.evaluate("[map.x, map.zoom]")
    page.hover("#map")
    page.mouse.down()
    page.mouse.move(200, 400)
    page.mouse.up()
    page.mouse.wheel(0, -300)
    page.wait_for_timeout(300)
    assert all(np.array(page.evaluate("[map.x, map.zoom]")) > before)


def test_each_view_is_its_own_picture_the_right_way_up(browse, tmp_path):
    hdu = sky_map()
    hdu.data += np.linspace(0, 30, 128, dtype="f4")[:, None]
    extract(hdu).write(tmp_path)
    page = browse(tmp_path)
    page.uncheck("#show-ellipses")
    page.uncheck("#show-grid")
    source = [float(v) for v in WCS(hdu.header).world_to_pixel_values(277.5 + 20 / 3600, -2 - 105 / 3600)]
    probe = "p => map.canvas.getContext('2d').getImageData(...toScreen(...p), 1, 1).data"
    probe += ".slice(0, 3).reduce((a, b) => a + b)"
    seen = {}
    for view in ("Observed", "Background", "Subtracted", "Composite"):
        page.get_by_role("button", name=view).click()
        page.wait_for_timeout(300)
        seen[view] = [page.evaluate(probe, place) for place in (source, [64, 5], [64, 122])]
    assert seen["Observed"][0] > seen["Observed"][2] > seen["Observed"][1]
    assert seen["Background"][2] > seen["Background"][0]
    assert (
        min(seen["Subtracted"][0], seen["Composite"][0]) > 500
        and max(seen["Subtracted"][1:] + seen["Composite"][1:]) < 60
    )


def test_names_stay_text(browse, tmp_path):
    hdu = sky_map()
    hdu.header["OBJECT"] = HOSTILE
    extract(Band(hdu, name=HOSTILE + "\né")).write(tmp_path)
    page = browse(tmp_path)
    assert page.inner_text("h1") == HOSTILE
    assert page.inner_text("#bands button").startswith(HOSTILE)
    assert page.locator("img").count() == 0
    assert "<" not in (tmp_path / "sources.reg").read_text()
    assert next(iter(load(tmp_path).images.values())).header["BAND"] == HOSTILE + r"\n\xe9"


def test_no_sources_and_5000_sources(browse, finished, tmp_path):
    extract(sky_map(sources=[], seed=4)).write(tmp_path / "none")
    assert browse(tmp_path / "none").inner_text("#count") == "0 of 0"
    run = load(finished)
    run.catalog = run.catalog[np.arange(5000) % len(run.catalog)]
    run.write(tmp_path / "many")
    page = browse(tmp_path / "many")
    assert page.inner_text("#count") == "5000 of 5000" and page.locator(".row").count() < 50
    assert (tmp_path / "many/report.html").stat().st_size < 15e6  # half the limit, for half of six bands


def test_the_report_is_rebuilt_from_the_folder(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "out")
    (folder / "report.html").unlink()
    assert gpusources("report", folder).status == 0
    assert (folder / "report.html").read_text(encoding="utf-8") == (finished / "report.html").read_text(
        encoding="utf-8"
    )


def test_cores_filaments_and_the_temperature_are_shown(browse, tmp_path):
    sky = simulate(260, seed=4, filaments=True, sources=20)
    result = extract(list(sky.maps.values())[2:5], distance=300, filaments=True, offset=0)
    result.write(tmp_path)
    page = browse(tmp_path)
    page.evaluate("i => choose(i, true)", int(np.nanargmax(filled(result.catalog, "temperature"))))
    assert page.locator("img.plot").count() == 2 and page.locator("#sed .fit").count() == 1
    assert "M☉" in page.inner_text("#flags")
    assert page.locator("#filaments tr").count() - 1 == len(result.tables["filaments"]) > 0
    page.locator("#filaments tr").last.click()
    assert page.inner_text("#filament-title").startswith(f"Filament {len(result.tables['filaments'])}:")
    page.get_by_role("button", name="Temperature").click()
    page.wait_for_function("() => $('legend').textContent.endsWith(' K')")


def test_marks_made_with_the_keyboard_are_the_table_that_edit_reads(browse, cloud, tmp_path):
    page, catalog = browse(cloud), Table(load(cloud).catalog)
    assert page.locator("#head span").all_inner_texts()[-3:] == ["Mass", "T", "Kind"]
    assert column(page, 10)[0] == pytest.approx(catalog["mass"][0], rel=0.05)
    before = page.evaluate("map.canvas.toDataURL()")
    page.check("#by-kind")
    assert page.evaluate("map.canvas.toDataURL()") != before
    for key in ("d", "d", "ArrowDown", "d", "j", "4", "ArrowDown", "r", "c"):
        page.keyboard.press(key)
    page.keyboard.type(comment := f'=d, "é" {HOSTILE}')
    page.keyboard.press("Enter")
    page.click("#reset")
    x, y = page.evaluate("toScreen(200, 12)")
    page.click("#map", position={"x": x, "y": y}, modifiers=["Shift"])
    with page.expect_download() as download:
        page.get_by_role("button", name="Save 4 marks").click()
    download.value.save_as(tmp_path / "marks.csv")
    assert gpusources("edit", cloud, "--table", tmp_path / "marks.csv", "-o", tmp_path / "checked").status == 0
    rows = {row["id"]: row for row in Table(load(tmp_path / "checked").catalog)}
    assert 1 in rows and 2 not in rows and rows[3]["kind"] == "unbound"
    assert (rows[4]["reliable"], rows[4]["comment"]) == (False, comment)
    assert [rows[len(catalog) + 1][axis] for axis in "xy"] == pytest.approx([200, 12], abs=1)
    page = browse(tmp_path / "checked")
    page.evaluate("i => choose(i, true)", list(rows).index(4))
    assert page.input_value("#mark-comment") == comment and page.locator("img:not(.plot)").count() == 0
