import json
import multiprocessing
import shutil

import numpy as np
import pytest

from emubench.errors import DataError
from emubench.tasks.readers.aerosol.cache import CachedGrid
from emubench.tasks.readers.aerosol.grids import Grid

GRID = Grid("lw", "1e6")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return folder, np.array(CachedGrid(folder, GRID).values())


@pytest.fixture
def copy(clean, tmp_path):
    return CachedGrid(shutil.copytree(clean[0], tmp_path / "copy"), GRID)


@pytest.fixture
def computed(monkeypatch):
    """The bands that get computed."""
    bands, compute = [], Grid.compute
    monkeypatch.setattr(
        Grid, "compute", lambda grid, band: bands.append(band) or compute(grid, band)
    )
    return bands


def test_a_whole_cache_is_only_read(copy, clean, computed):
    assert np.array_equal(copy.values(), clean[1])
    assert computed == []


def test_an_interrupted_computation_resumes(tmp_path, clean, computed, monkeypatch):
    compute = Grid.compute

    def interrupted(grid, band):
        yield from compute(grid, band)
        if band == 10:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Grid, "compute", interrupted)
        CachedGrid(tmp_path, GRID).values()
    assert not list(tmp_path.glob("*.f32"))
    computed.clear()
    assert np.array_equal(CachedGrid(tmp_path, GRID).values(), clean[1])
    assert computed == [10, 11, 12, 13, 14, 15]


@pytest.mark.parametrize(
    ("damage", "bands"),
    [
        (lambda raw: raw[:100] + bytes([raw[100] ^ 1]) + raw[101:], [0]),
        (lambda raw: raw[:-5], [15]),
        (lambda raw: b"", list(range(16))),
    ],
)
def test_damage_is_reported_and_repaired(copy, clean, computed, capsys, damage, bands):
    copy.path.write_bytes(damage(copy.path.read_bytes()))
    assert np.array_equal(copy.values(), clean[1])
    assert computed == bands
    assert f"{copy.path} is damaged" in capsys.readouterr().err


@pytest.mark.parametrize("damage", [lambda raw: raw[:-5], lambda raw: raw[:-400] + bytes(400)])
def test_damage_after_the_first_read_is_repaired_too(copy, clean, computed, damage):
    copy.values()
    copy.path.write_bytes(damage(copy.path.read_bytes()))
    assert np.array_equal(copy.values(), clean[1])
    assert computed == [15]


@pytest.mark.parametrize("record", ["", "[]", '{"format_version": 1, "recipe": "another"}'])
def test_values_without_a_usable_record_are_not_trusted(copy, clean, computed, record):
    copy.path.with_suffix(".json").write_text(record)
    assert np.array_equal(copy.values(), clean[1])
    assert len(computed) == 16


def test_a_newer_format_is_left_alone(copy):
    copy.path.with_suffix(".json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(DataError, match="newer emubench"):
        copy.values()
    assert copy.path.exists()


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(DataError, match=r"file.*--data"):
        CachedGrid(tmp_path / "file", GRID).values()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_eight_processes_at_once_compute_each_band_once(tmp_path, clean, computed):
    context = multiprocessing.get_context("fork")
    start, reports = context.Barrier(8), context.Queue()

    def use():
        start.wait()
        same = np.array_equal(CachedGrid(tmp_path, GRID).values(), clean[1])
        reports.put((same, len(computed)))

    processes = [context.Process(target=use, daemon=True) for _ in range(8)]
    for process in processes:
        process.start()
    results = sorted(reports.get(timeout=300) for _ in processes)
    for process in processes:
        process.join()
    assert results == [(True, 0)] * 7 + [(True, 16)]
