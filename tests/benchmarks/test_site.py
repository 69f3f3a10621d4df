"""A board of 1,000 entries, each with maps of 48 x 72 cells: building, sorting, comparing."""

import itertools
import shutil

import numpy as np
import pytest

from emubench_leaderboard import build_site
from site_results import chromium, crowd, export, map_details, result

ENTRIES = 1000
DETAILS = map_details(np.linspace(-88, 88, 48), np.arange(2.5, 360, 5))

pytestmark = pytest.mark.benchmark(group="site of 1,000 entries")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    return export(tmp_path_factory.mktemp("export"), crowd(ENTRIES), DETAILS)


@pytest.fixture(scope="module")
def site(tmp_path_factory, exported):
    return build_site(tmp_path_factory.mktemp("site"), exports=[exported]).parent


def drawn(site):
    return len(list(site.glob("boards/*/figures/*")))


def test_first_build(benchmark, exported, tmp_path):
    out = tmp_path / "site"
    benchmark.pedantic(
        lambda: build_site(out, exports=[exported]),
        setup=lambda: shutil.rmtree(out, ignore_errors=True),
        rounds=3,
    )
    assert drawn(out) == ENTRIES


def test_rebuild_unchanged(benchmark, exported, site):
    benchmark.pedantic(lambda: build_site(site, exports=[exported]), rounds=3)
    assert drawn(site) == ENTRIES


def test_rebuild_with_one_more(benchmark, exported, site, tmp_path):
    out, newcomers = shutil.copytree(site, tmp_path / "site"), itertools.count()

    def add():
        export(tmp_path / "new", [result(f"new-{next(newcomers)}", 1.0, noise=0.05)], DETAILS)

    benchmark.pedantic(
        lambda: build_site(out, exports=[exported, tmp_path / "new"]), setup=add, rounds=3
    )
    assert drawn(out) == ENTRIES + next(newcomers)


def test_sort_in_chromium(benchmark, site):
    """From the click to the end of layout, ranking by another metric, plots included."""
    keys = itertools.cycle(["tas/rmse", "score"])
    click = """key => {
        document.querySelector(`[data-sort="${key}"]`).click();
        return document.body.offsetHeight;
    }"""
    with chromium() as browser:
        page = browser.new_page()
        page.goto(next(site.glob("boards/*/index.html")).as_uri())
        benchmark.pedantic(lambda: page.evaluate(click, next(keys)), rounds=6)
        assert page.locator("#ranking tbody tr").count() == ENTRIES


def test_compare_in_chromium(benchmark, site):
    """From choosing another entry until the test is shown and both error maps are drawn."""
    (board,) = site.glob("boards/*")
    sizes = {path: path.stat().st_size / 1e6 for path in site.rglob("*") if path.is_file()}
    comparing = sizes[board / "comparison.js"] + sizes[board / "compare.html"]
    print(f"\nThe site has {sum(sizes.values()):.1f} MB, {comparing:.1f} MB of it for comparing.")
    places = itertools.count(500)
    with chromium() as browser:
        page = browser.new_page()
        page.goto((board / "compare.html").as_uri())

        def choose():
            page.select_option("#b", index=next(places))
            name = page.locator("#b option:checked").inner_text().partition(" ")[2]
            page.get_by_role("img", name=name, exact=True).wait_for()

        benchmark.pedantic(choose, rounds=6)
        assert "Paired test" in page.inner_text("#verdict")
