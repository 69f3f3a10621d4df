import itertools
import json
import math
import threading

import numpy as np
import pytest

import site_results as made
from emubench_leaderboard import build_site, formats
from emubench_leaderboard.server import listen
from site_results import result, timing, watched

MARKUP = "</script><img src=x onerror=\"window.ran=1\"><b id='injected'>"
HOSTILE = made.MAPS.model_copy(update={"id": "hostile"})
FLIPPED = made.MAPS.model_copy(update={"id": "flipped"})


def entry(name, score, rmse, bias, skill, framework, parameters, speed, machine=made.LAPTOP):
    metrics = {"test/tas/rmse": rmse, "test/tas/bias": bias, "test/tas/skill": skill}
    return result(
        name,
        score,
        metrics=metrics | {"ood-hot/score": 8 / score},
        noise=0.05,
        about={"framework": framework, "parameters": parameters, "authors": [f"Équipe {name}"]},
        timing=timing(speed, machine),
        references=[made.REFERENCE],
    )


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    exports = folder / "export"
    board = [
        entry("alpha", 1.0, 10.5, -0.9, 0.2, "torch", 5_000_000, 100),
        entry("beta", 1.01, 9.5, 0.1, 0.1, "keras", 9_000, 5_000),
        entry("gamma", 2.0, 2e-4, -0.3, 0.9, "torch", 20_000, 900),
        entry("delta", 4.0, 100.5, 0.5, 0.4, "onnx", 10, 1e6, made.SERVER),
    ]
    made.export(exports, board, made.map_details())
    made.export(exports, [result("bare", 5.0, about={"framework": "predictions"})])
    made.export(exports, [result("c", 1.0, task=made.COLUMNS)], made.column_details())
    made.export(exports, [result("o", 0.0, task=made.OPTICS)], made.optics_details())
    flipped = made.map_details(np.arange(90, -91, -5.0), np.arange(-177.5, 180, 5))
    made.export(exports, [result("f", 1.0, task=FLIPPED)], flipped)

    words = dict.fromkeys(["description", "license", "framework", "owner", "notes"], MARKUP)
    about = words | {"authors": [MARKUP], "url": "javascript:window.ran=1", "parameters": 5}
    common = {"task": HOSTILE, "about": about, "command": MARKUP}
    hostile = [
        result(MARKUP, 1.0, withdrawn=MARKUP, **common),
        result(MARKUP, 1.0, warnings=[MARKUP], versions={MARKUP: MARKUP}, **common),
        result(MARKUP, None, error=MARKUP, **common),
        result("W" * 300, 2.0, task=HOSTILE),
    ]
    made.export(exports, hostile)
    return build_site(folder / "a site #1", exports=[exports]).parent


@pytest.fixture(scope="module")
def browser():
    with made.chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def roots(site):
    """Over HTTP the site is in a subfolder, as on GitHub Pages."""
    with listen(site.parent, 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield {
            "file": site.as_uri(),
            "http": f"http://127.0.0.1:{server.server_port}/a%20site%20%231",
        }
        server.shutdown()


@pytest.fixture
def scheme():
    return "file"


@pytest.fixture
def visit(browser, site, roots, scheme):
    with watched(browser, roots[scheme]) as page:

        def go(pattern="boards/toy-maps-*/index.html", query=""):
            (path,) = site.glob(pattern)
            page.goto(f"{roots[scheme]}/{path.relative_to(site).as_posix()}{query}")
            return page

        yield go


both_ways = pytest.mark.parametrize("scheme", ["file", "http"])


def names(page):
    return page.locator("#ranking tbody th a").all_text_contents()


def ranks(page):
    return page.locator("#ranking tbody .rank").all_text_contents()


def sort(page, title):
    page.locator("#ranking thead button", has_text=title).click()
    return names(page)


def front(page, plot):
    return page.eval_on_selector_all(f"{plot} a:has(.best)", "all => all.map(a => a.ariaLabel)")


@pytest.mark.parametrize(("scheme", "width"), [("file", 360), ("http", 1280)])
def test_every_page_loads_cleanly_and_fits_the_screen(visit, site, width):
    visit().set_viewport_size({"width": width, "height": 800})
    patterns = ["*.html", "boards/*/*.html", "boards/*/entries/[!dg]*"]
    for path in (path for pattern in patterns for path in site.glob(pattern)):
        page = visit(str(path.relative_to(site)))
        assert page.evaluate("document.documentElement.scrollWidth") <= width, path
        assert not {"None", "undefined", "NaN", "null"} & set(page.inner_text("body").split())


def test_sorting_follows_each_metrics_direction(visit):
    page = visit()
    assert names(page) == ["alpha", "beta", "gamma", "delta", "bare"]
    assert sort(page, "tas RMSE") == ["gamma", "beta", "alpha", "delta", "bare"]
    assert ranks(page) == ["1", "2", "3", "4", "\u2013"]
    assert sort(page, "tas RMSE") == ["delta", "alpha", "beta", "gamma", "bare"]
    assert sort(page, "tas skill") == ["gamma", "delta", "alpha", "beta", "bare"]
    assert sort(page, "tas bias") == ["beta", "gamma", "delta", "alpha", "bare"]
    assert sort(page, "Parameters") == ["delta", "beta", "gamma", "alpha", "bare"]
    assert sort(page, "Entry") == ["alpha", "bare", "beta", "delta", "gamma"]


def test_ties_references_and_papers_are_shown_for_what_they_are(visit):
    page = visit()
    rows = page.locator("#ranking tbody tr")
    assert rows.filter(has_text="≈ leader").locator("a").all_text_contents() == ["beta"]
    assert "Another member" in rows.nth(2).inner_text()
    assert page.locator("#speed-plot line.reference").count() == 1
    assert "Paper net" not in page.inner_text("#ranking")
    assert "A paper" in page.inner_text("#published")
    assert "\u00d7 8.00" in page.locator("#shift tbody tr").first.inner_text()
    sort(page, "tas RMSE")
    assert not page.locator("#ranking .tie").is_visible()

    page.locator("#ranking").get_by_role("link", name="beta").click()
    page.wait_for_load_state()
    assert page.inner_text("#standing").split("\n")[1:] == [
        "2 of 5",
        "Cannot be told from the leader, alpha",
    ]


def test_filters_keep_ranks_and_the_plots_follow(visit):
    page = visit()
    assert front(page, "#size-plot") == ["delta", "beta", "alpha"]
    page.select_option("[name=framework]", "torch")
    assert (names(page), ranks(page)) == (["alpha", "gamma"], ["1", "3"])
    assert front(page, "#size-plot") == ["gamma", "alpha"]
    page.select_option("[name=size]", "1e5")
    assert names(page) == ["gamma"]
    page.fill("[name=q]", "nothing")
    assert names(page) == []
    page.get_by_role("button", name="Clear the filters").click()
    page.fill("[name=q]", "BETA equipe")
    assert names(page) == ["beta"]


def test_speeds_compare_only_on_like_hardware(visit):
    page = visit()
    assert sort(page, "Speed") == ["beta", "gamma", "alpha", "delta", "bare"]
    assert front(page, "#speed-plot") == ["beta", "alpha"]
    page.select_option("[name=hardware]", index=1)
    assert names(page)[0] == "delta"
    assert page.locator("#speed-plot a").count() == 1


@both_ways
def test_a_link_keeps_the_view(visit):
    page = visit()
    page.fill("[name=q]", "ta")
    page.select_option("[name=split]", "ood-hot")
    assert (names(page), ranks(page)) == (["delta", "beta"], ["1", "3"])
    assert sort(page, "Score") == ["beta", "delta"]
    link = page.url
    visit("index.html").goto(link)
    assert (names(page), page.input_value("[name=q]")) == (["beta", "delta"], "ta")
    assert len(names(visit(query="?metric=gone&sort=constructor&split=%00&framework=x"))) == 5


@both_ways
def test_downloads_save_the_boards_files(visit, site):
    page = visit()
    for label, suffix in {"CSV": "csv", "JSON": "json", "Markdown": "md", "LaTeX": "tex"}.items():
        with page.expect_download(timeout=15_000) as download:
            page.get_by_role("link", name=label, exact=True).click()
        (original,) = site.glob(f"boards/toy-maps-*/*.{suffix}")
        assert download.value.suggested_filename == original.name
        assert download.value.path().read_bytes() == original.read_bytes()


def test_the_keyboard_sorts_and_the_theme_lasts(visit):
    page = visit()
    page.locator("#ranking thead button").first.focus()
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    assert names(page)[0] == "gamma"
    page.keyboard.press("Space")
    assert names(page)[0] == "delta"

    background = "getComputedStyle(document.body).backgroundColor"
    light = page.evaluate(background)
    page.get_by_role("button", name="Dark theme").press("Enter")
    dark = page.evaluate(background)
    assert visit("index.html").evaluate(background) == dark != light


def test_a_submitters_markup_stays_text(visit):
    pages = ["boards/hostile-*/index.html", "boards/hostile-*/entries/script*", "unranked.html"]
    for pattern in [*pages, "index.html", "boards/hostile-*/compare.html"]:
        page = visit(pattern)
        assert (MARKUP[:40] if "compare" in pattern else MARKUP) in page.inner_text("main")
        if pattern == pages[0]:
            page.locator("#size-plot a").hover()
            assert MARKUP in page.inner_text("#tip")
        assert page.locator("#injected, main img, [href^=javascript]").count() == 0
        assert page.evaluate("window.ran") is None


def equal_earth(lon, lat):
    """Shares of the map's width and height, by the formulas of Equal Earth."""

    def project(lon, lat):
        t = math.asin(math.sqrt(3) / 2 * math.sin(math.radians(lat)))
        y = np.polynomial.Polynomial([0, 1.340264, 0, -0.081106, 0, 0, 0, 0.000893, 0, 0.003796])
        return math.radians(lon) * math.cos(t) / y.deriv()(t), y(t)

    x, y = project(lon, lat)
    return 0.5 + x / project(180, 0)[0] / 2, 0.5 - y / project(0, 90)[1] / 2


@pytest.mark.parametrize("pattern", ["toy-maps-*/entries/alpha*", "flipped-*/entries/*"])
def test_maps_put_values_in_their_place_whatever_the_grids_order(visit, pattern):
    page = visit(f"boards/{pattern}")
    error_map = page.get_by_role("img", name="Prediction minus truth")

    def hue(lon, lat):
        red, _, blue, alpha = error_map.evaluate(
            """(map, [x, y]) => {
                const pixel = new OffscreenCanvas(1, 1).getContext("2d");
                pixel.drawImage(map, -Math.round(x * map.width), -Math.round(y * map.height));
                return [...pixel.getImageData(0, 0, 1, 1).data];
            }""",
            list(equal_earth(lon, lat)),
        )
        assert alpha == 255
        return "grey" if abs(red - blue) < 30 else "red" if red > blue else "blue"

    assert [hue(100, 40), hue(-100, 40), hue(100, -40)] == ["red", "blue", "grey"]
    page.get_by_role("checkbox").uncheck()
    assert hue(100, -40) == "red"

    box, (x, y) = error_map.bounding_box(), equal_earth(-102.5, 41.2)
    error_map.hover(position={"x": x * box["width"], "y": y * box["height"]})
    place, truth, prediction, _ = page.inner_text("#tip").split("\n")
    lat = 42.5 if "alpha" in pattern else 40
    assert place == f"{lat:.1f}°N, 102.5°W"
    assert [float(line.split()[1]) for line in (truth, prediction)] == [lat, lat - 1]
    assert page.locator("figure", has_text="Global mean").locator("path.series").count() == 2


def test_columns_show_profiles_and_years_of_every_split(visit):
    page = visit("boards/toy-columns-*/entries/*")
    page.get_by_role("button", name="heating_rate").click()
    profile, _, years, _ = page.locator("#figures figure").all()
    assert "RMSE (K/day)" in profile.inner_text()
    assert profile.locator("path.series").count() == 2
    profile.get_by_role("button", name="ood-hot").click()
    assert profile.locator("path.series").count() == 1
    years.locator("svg[role=img] rect").last.hover()
    assert page.inner_text("#tip") == "2097, ood-hot\nRMSE (K/day): 0.2000"


def test_optics_show_both_histograms(visit):
    page = visit("boards/toy-optics-*/entries/*")
    errors, joint = page.locator("#figures figure").all()
    assert errors.locator("rect").count() == 5
    assert "600 points" in errors.inner_text()
    joint.locator("rect").nth(1).hover()
    assert page.inner_text("#tip") == "1 point\nTruth: 0 to 0.250\nPrediction: 0.750 to 1"


def test_a_perfect_and_a_diverged_model_share_a_plot(browser, tmp_path):
    sizes_and_scores = {"physics": (0, 0.0), "net": (100, 1e-3), "diverged": (10**9, 3e38)}
    results = [
        result(name, score, about={"parameters": size})
        for name, (size, score) in sizes_and_scores.items()
    ]
    out = build_site(tmp_path / "site", exports=[made.export(tmp_path / "export", results)]).parent
    with watched(browser, out.as_uri()) as page:
        page.goto(next(out.glob("boards/*/index.html")).as_uri())
        plot = page.locator("#size-plot")
        boxes = [plot.get_by_role("link", name=name).bounding_box() for name in sizes_and_scores]
        assert front(page, "#size-plot") == ["net"]
        assert "Exact solvers are left off the front." in plot.inner_text()
    for smaller, larger in itertools.pairwise(boxes):
        assert larger["x"] > smaller["x"] + 20
        assert larger["y"] < smaller["y"] - 20


def test_scripts_write_numbers_as_the_pages_do(visit):
    rng = np.random.default_rng(0)
    values = [0.0, 12.0, 0.099996, *(rng.normal(size=200) * 10.0 ** rng.integers(-9, 12, 200))]
    written = visit().evaluate("all => all.map(v => emubench.format.number(v, 4))", values)
    assert written == [formats.number(value, 4) for value in values]


def test_the_ranking_needs_no_scripts(browser, site):
    with watched(browser, site.as_uri(), java_script_enabled=False) as page:
        page.goto(next(site.glob("boards/toy-maps-*/index.html")).as_uri())
        assert names(page) == ["alpha", "beta", "gamma", "delta", "bare"]


def test_a_board_of_a_thousand_is_complete_and_its_labels_do_not_collide(browser, tmp_path):
    results = made.crowd(1000)
    out = build_site(tmp_path / "site", exports=[made.export(tmp_path / "export", results)]).parent
    (board,) = out.glob("boards/*")
    assert len(list(board.glob("entries/*"))) == 1000
    assert len(json.loads(next(board.glob("*.json")).read_text())["entries"]) == 1000
    by_skill = sorted(results, key=lambda each: -each.metrics["test/tas/skill"])
    with watched(browser, out.as_uri()) as page:
        page.goto((board / "index.html").as_uri())
        assert sort(page, "tas skill") == [each.submission.name for each in by_skill]
        page.fill("[name=q]", "model-77")
        boxes = page.eval_on_selector_all(
            "#speed-plot .name", "all => all.map(text => text.getBoundingClientRect().toJSON())"
        )
    assert len(boxes) >= 8
    for a, b in itertools.combinations(boxes, 2):
        beside = a["right"] <= b["left"] or b["right"] <= a["left"]
        assert beside or a["bottom"] <= b["top"] or b["bottom"] <= a["top"]
