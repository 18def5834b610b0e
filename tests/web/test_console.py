"""The console as a browser shows it."""

import base64
import io
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from PIL import Image

from localizer.radio.sounder import Condition
from rmstore.web.console import coverage
from tests.scenes import courtyard, grid
from tests.store.helpers import backdate, wait_until
from tests.web.browser import chromium

NAME = '../a/<img src=x onerror=alert(1)> "é" 5% &amp;'
NOTE = "</td><script>document.title = 'ran'</script> {{ 7 * 7 }}"
CENTRE = """
    const box = arguments[0].getBoundingClientRect();
    return [box.x + box.width / 2, box.y + box.height / 2, box.width];
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def select(browser, selector):
    return browser.find_elements("css selector", selector)


def texts(browser, selector):
    return [element.text for element in select(browser, selector)]


def follow(browser, element):
    page = select(browser, "html")
    element.click()
    wait_until(lambda: select(browser, "html") not in ([], page) and select(browser, "main"), 30)


def assert_self_contained(browser, client):
    fetched = browser.execute_script(
        "return performance.getEntriesByType('resource').map(e => e.name)"
    )
    assert fetched == [str(client.base_url.join("/console/console.css"))]
    assert browser.get_log("browser") == []
    assert select(browser, "script, img") == []


def test_a_station_s_page(store, add_version, observe, serve, browser, database_url):
    store.promote(add_version(station=NAME, scene="<b>scene</b>", note=NOTE), note=NOTE)
    store.ingest(courtyard(4, 3), station=NAME)
    store.evaluate(NAME, methods=["correlation"], conditions=[Condition()], queries=20)
    broken = observe(4, seed=1)
    broken.power[:] = np.nan
    earlier = store.locate(NAME, broken)
    backdate(database_url, datetime.now(UTC) - timedelta(hours=5), earlier.fix_id)
    fixes = store.locate(NAME, observe(12), device=NOTE).fixes
    client = serve()

    browser.get(str(client.base_url))
    assert texts(browser, "#stations td")[:3] == [NAME, "<b>scene</b>", "@1"]
    follow(browser, select(browser, "#stations a")[0])
    assert (texts(browser, "h1"), browser.title) == ([NAME], f"{NAME} · rmstore")
    assert texts(browser, "#versions .badge") == ["untrained", "live"]
    assert texts(browser, ".note") == ["", NOTE, NOTE]
    assert texts(browser, "#fixes .text")[0] == NOTE
    assert "correlation baseline" in texts(browser, "#evaluation td")
    flagged = int((fixes.status != "ok").sum())
    assert texts(browser, ".cards b")[:3:2] == ["16", f"{100 * (4 + flagged) / 16:.1f} %"]
    tips = [one.get_attribute("textContent") for one in select(browser, "#flagged title")]
    assert [float(tip.split()[-2]) for tip in tips] == [100, round(100 * flagged / 12, 2)]
    assert len(select(browser, "#radius .radius_m circle")) == 1
    assert_self_contained(browser, client)

    # The courtyard's 16 × 12 cells have their centre at (27.5, 0.5).
    image_x, image_y, image_width = browser.execute_script(CENTRE, select(browser, "#map image")[0])
    circles = [browser.execute_script(CENTRE, one) for one in select(browser, "#map .radius")]
    drawn_m = (np.array(circles) - (image_x, image_y, 0)) * (1, -1, 0.5) * 16 / image_width
    expected_m = np.column_stack([fixes.xy_m - (27.5, 0.5), fixes.radius_m])
    np.testing.assert_allclose(drawn_m, expected_m, atol=0.1)

    follow(browser, select(browser, "#fixes a")[0])
    assert texts(browser, "h2")[0].startswith("Fix 16")
    assert len(select(browser, "#map .truth")) == 1
    follow(browser, select(browser, ".tabs a")[0])
    assert texts(browser, "#fixes-count") == ["12"]
    follow(browser, select(browser, "#versions a")[0])
    assert texts(browser, "h2")[0] == "Coverage of version 2"

    browser.get(str(client.base_url.join("/docs")))
    assert "/v1/locate" in texts(browser, "h2 code")
    assert_self_contained(browser, client)


def test_signing_in_and_out(live, serve, browser):
    tokens = {scope: live.create_token(scope, [scope]) for scope in ("locate", "read")}
    page = str(serve(require_tokens=True).base_url.join("/console/station?name=yard"))

    def sign_in(token):
        select(browser, "[name=token]")[0].send_keys(token)
        follow(browser, select(browser, "main button")[0])

    browser.get(page)
    assert (texts(browser, "h1"), texts(browser, ".alert")) == (["Sign in"], [])
    sign_in("wrong é")
    assert "unknown" in texts(browser, ".alert")[0]
    sign_in(tokens["locate"])
    assert "scope read" in texts(browser, ".alert")[0]
    sign_in(tokens["read"])
    assert (texts(browser, "h1"), browser.current_url) == (["yard"], page)
    assert browser.execute_script("return document.cookie") == ""
    follow(browser, select(browser, "header button")[0])
    assert texts(browser, "h1") == ["Sign in"]
    browser.get_log("browser")  # It has noted the refusals.


def test_pages_with_little_to_show(store, add_version, serve, observe, monkeypatch):
    client = serve()
    assert "no stations yet" in client.get("/console").text
    store.ingest(courtyard(1, 1), station="lone")
    store.promote(add_version())
    store.prune(add_version())
    store.locate("yard", observe(1), alpha=1e-9)
    monkeypatch.setattr("rmstore.web.console.pages._STATIONS_PER_PAGE", 1)
    for query, code, words in [
        ("?page=2", 200, "2 to 2 of 2"),
        ("?search=YAR", 200, "1 to 1 of 1"),
        ("?search=%25", 200, "No station matches"),
        ("?search=%00", 422, "not UTF-8"),
        ("/station?name=lone", 200, "nothing live"),
        ("/station?name=yard&version=2", 200, "was pruned"),
        ("/station?name=yard&fix=1&period=month", 200, "unbounded"),
        ("/station?name=yard&version=3", 404, "no yard@3"),
        ("/station?name=<b>", 404, "&lt;b&gt;"),
    ]:
        answer = client.get(f"/console{query}")
        assert (answer.status_code, words in answer.text) == (code, True), query


def test_north_is_up(store):
    without_north_west = [xy for xy in grid(3, 2) if tuple(xy) != (20, -4)]
    backdrop = coverage.backdrop_of(
        store, store.ingest(courtyard(xy_m=without_north_west), station="l").ref
    )
    image = Image.open(io.BytesIO(base64.b64decode(backdrop.image_url.partition(",")[2])))
    assert (np.asarray(image)[..., 3] > 0).tolist() == [[False, True, True], [True, True, True]]
    assert (backdrop.low_m, backdrop.high_m) == ((19.5, -5.5), (22.5, -3.5))


def test_a_new_station_with_many_flagged_fixes_shows_as_drifting(
    store, add_version, observe, serve, browser, cli
):
    observations = observe(100)
    store.promote(add_version(station="sound"))
    store.locate("sound", observations)
    observations.power[:61] = np.nan
    store.promote(add_version(station="École"))
    store.locate("École", observations)
    listed = {row["station"]: row for row in cli.rows("stations")}
    reason = listed["École"]["drift_reason"]
    assert [listed[name]["is_drifting"] for name in ("École", "sound")] == ["true", "false"]
    assert reason.endswith("% of fixes are flagged")
    client = serve()
    assert [client.metric("drifting", station=name) for name in ("École", "sound")] == [1, 0]
    browser.get(str(client.base_url.join("/console?search=e\N{COMBINING ACUTE ACCENT}cole")))
    assert texts(browser, "#stations td:first-child") == ["École drifting"]
    follow(browser, select(browser, "#stations a")[0])
    assert reason in texts(browser, "#drift")[0]
    assert "Median error" in texts(browser, "#models th")
    assert "15 dB, 4 snapshots" in texts(browser, "#models td")
