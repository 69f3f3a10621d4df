"""Tables as people save them."""

import csv
import gzip
import re

import numpy as np
import pandas as pd
import pytest

from emubench.errors import DataError
from own_data import own_task, table, table_task, whole

TABLE = table()
CSV = TABLE.to_csv(index=False)
GERMAN = TABLE.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")


def grouped(marks):
    rain = [f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in TABLE.rain]
    return TABLE.assign(rain=rain).to_csv(index=False, sep=";", decimal=marks[1])


def dated(form):
    return TABLE.to_csv(index=False, date_format=form)


FORMS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16 with tabs": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "Windows-1252 and CRLF": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "decomposed accents": CSV.replace("ü", "u\N{COMBINING DIAERESIS}"),
    "gzip": gzip.compress(CSV.encode()),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "thousands with points": grouped(".,"),
    "thousands with commas": grouped(",."),
    "thousands with apostrophes": grouped("'."),
    "typographic minus": CSV.replace(",-", ",\N{MINUS SIGN}"),
    "aligned with spaces": TABLE.to_string(index=False),
    "title": f'Rain gauges, 5" funnel, 2024\n\n{CSV}',
    "padded title and empty rows": "Export;;;\n;;;\n" + GERMAN.replace("\n03", "\n;;;\n\n03"),
    "separator line": f"sep=;\n{GERMAN}",
    "comments": f"# source: us, them, others, more\n{CSV}# end\n",
    "trailing separators": CSV.replace("\n", ",\n"),
    "index column": TABLE.to_csv(),
    "header in capitals, twice": (CSV[:23].upper() + CSV[23:]) + CSV[:23].upper(),
    "day first": dated("%d/%m/%Y"),
    "month first": dated("%m/%d/%Y %I:%M %p"),
    "named months": dated("%d %b %Y"),
    "slashes": dated("%Y/%m/%d"),
    "digits alone": dated("%Y%m%d"),
    "units": CSV.replace("\n", "\n,,mm,m3 s-1\n", 1),
    "no units": CSV.replace("\n", "\n,,-,-\n", 1),
    "a title with as many commas": f"Rain, snow, hail, and flow\n{CSV}",
    "a block of code": f"```csv\n{CSV}```\n",
    "accountants' negatives": re.sub(r",-(.+)", r",(\1)", CSV),
    "all quoted": TABLE.assign(note="two\nlines").to_csv(index=False, quoting=csv.QUOTE_ALL),
    "zone": dated("%Y-%m-%dT%H:%M:%SZ"),
}


def assert_read_rightly(folder, files, /, **card):
    where = {"test": {"date": {"from": "2024-01-26", "to": "2024-02"}, "station": "Zürich"}}
    found = whole(table_task(folder, files, where=where, **card))
    np.testing.assert_array_equal(found["flow"], TABLE.flow[50::2])
    np.testing.assert_array_equal(found["rain"], TABLE.rain[50::2].astype("f4"))


@pytest.mark.parametrize("form", FORMS)
def test_every_spelling_gives_the_same_values(tmp_path, form):
    content = FORMS[form]
    assert_read_rightly(
        tmp_path, {"a.csv": content.encode() if isinstance(content, str) else content}
    )


def test_another_code_page_is_named_in_the_card(tmp_path):
    content = CSV.replace("Zürich", "Омск").encode("cp1251")
    where = {"test": {"station": "Омск"}}
    task = table_task(tmp_path, {"a.csv": content}, where=where, encoding="cp1251")
    assert whole(task)["flow"].tolist() == [*TABLE.flow[::2]]


def test_parquet_and_several_files(tmp_path):
    first = TABLE[:61].set_index("date").astype({"station": "category"})
    assert_read_rightly(tmp_path, {"part2.parquet": first, "part10.csv": TABLE[61:].iloc[:, ::-1]})


def test_a_range_index_of_parquet_is_a_column(tmp_path):
    years = TABLE[:10].set_axis(pd.RangeIndex(2000, 2010, name="year"))
    task = table_task(tmp_path, {"a.parquet": years}, where={"test": {"year": {"from": 2008}}})
    assert whole(task)["flow"].tolist() == TABLE.flow[8:10].tolist()


def test_a_files_name_may_stand_for_a_column(tmp_path):
    files = {f"{name}.csv": rows.drop(columns="station") for name, rows in TABLE.groupby("station")}
    assert_read_rightly(tmp_path, files, files="{station}.csv")


@pytest.mark.parametrize("note", ["", "two\nlines"])
def test_a_table_is_parsed_in_parts(tmp_path, monkeypatch, note):
    monkeypatch.setattr("emubench.data.delimited._CHARACTERS_AT_ONCE", 99)
    task = table_task(tmp_path, {"a.csv": pd.concat([TABLE.assign(note=note)] * 3)})
    assert whole(task)["flow"].tolist() == TABLE.flow[50:].tolist() * 3


def test_a_split_may_name_its_own_files(tmp_path):
    files = {"train.csv": TABLE[:50], "test.csv": TABLE[50:]}
    splits = {name: {"files": f"{name}.csv"} for name in ("train", "test")}
    assert whole(table_task(tmp_path, files, splits=splits))["flow"].tolist() == [*TABLE.flow[50:]]


def test_rows_are_sorted_into_series_by_the_cards_samples(tmp_path):
    rows = TABLE.drop(index=60).sample(frac=1, random_state=0)
    split = table_task(tmp_path, {"a.csv": rows}, samples=["station", "date"]).split("test")
    assert split.segments == [15, 5, 9]
    rain = TABLE.rain.values.astype("f4")
    assert split.inputs(15, 16, 2)["rain"].tolist() == rain[[46, 48, 50]].tolist()
    assert split.inputs(20, 21, 1)["rain"].tolist() == rain[[62, 62]].tolist()


def test_an_empty_target_is_missing_and_a_heading_may_be_renamed(tmp_path):
    content = b"n,x,Flow (m3/s)\n1,1,\n2,2,NA\n3,3,4.5\n4,4,-999\n"
    card = {"inputs": ["x"], "rename": {"Flow (m3/s)": "y"}, "missing_values": [-999]}
    task = own_task(tmp_path, {"a.csv": content}, ["y"], splits={"test": {}}, **card)
    np.testing.assert_array_equal(whole(task)["y"], [np.nan, np.nan, 4.5, np.nan])


@pytest.mark.parametrize(
    ("rows", "message", "remedy", "flow"),
    [
        (
            "01/02/2024;1,5;2",
            "line 2, column 'date'.*day or the month",
            {"date_format": "%d/%m/%Y"},
            2,
        ),
        ("01.02.24;1,5;2", "two digits", {"date_format": "%d.%m.%y"}, 2),
        (
            "2024-02-01;1;1,234",
            "line 2, column 'flow'.*decimals or thousands",
            {"decimal": ","},
            1.234,
        ),
        ("2024-02-01;1;1.234", "decimals or thousands", {"decimal": ","}, 1234),
    ],
)
def test_what_is_ambiguous_is_asked_for(tmp_path, rows, message, remedy, flow):
    files, where = {"a.csv": f"date;rain;flow\n{rows}\n".encode()}, {"test": {"date": "2024-02-01"}}
    with pytest.raises(DataError, match=message):
        whole(table_task(tmp_path, files, where=where))
    assert whole(table_task(tmp_path, files, where=where, **remedy))["flow"].tolist() == [flow]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV + "2024-02-10,Bern,1,12 mm\n", "line 82, column 'flow': '12 mm' is not a number"),
        (CSV + "2024-02-10,Bern,1,5,2,5\n", "line 82: 6 cell.*decimal commas"),
        (CSV + "2024-02-10,Bern,1\n", "line 82: 3 cell"),
        (CSV + "Total,,1,2\n", "line 82, column 'date': 'Total' is part of a row of totals"),
        (CSV + f",,{TABLE.rain.sum():.2f},1\n", "line 82, column 'rain': .* row of totals"),
        (CSV.replace("station", "rain"), "more than one column named 'rain'"),
        (CSV.replace("flow", "flows"), "Did you mean 'flows'"),
        (CSV.replace("rain", "x").replace("station", "rain"), "line 2, .*'Zürich' is not a number"),
        (CSV + '2024-02-10,Bern,1,"2\n2024-02-11,Bern,1,2\n', "line 82: a cell runs on to the end"),
        (
            CSV.replace("Bern", '"Be\nrn"') + "2024-02-10,Bern,,2\n",
            "'rain' has missing .* line 122",
        ),
        (CSV[:23], "no rows"),
        ("1,2\n3,4\n", "no header"),
    ],
)
def test_a_bad_table_is_refused_with_the_place(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        whole(table_task(tmp_path, {"a.csv": text.encode()}))


def test_tables_are_paired_only_by_columns_that_agree(tmp_path):
    files = {"x.csv": TABLE.drop(columns="flow"), "y.csv": TABLE.drop(columns="rain")}
    with pytest.raises(DataError, match="Merge the tables"):
        whole(table_task(tmp_path, files))
    assert_read_rightly(tmp_path, files, samples=["station", "date"])
    with pytest.raises(DataError, match="one order"):
        whole(
            table_task(
                tmp_path, files | {"y.csv": files["y.csv"][::-1]}, samples=["station", "date"]
            )
        )
