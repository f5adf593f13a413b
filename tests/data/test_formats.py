"""Random tables come back from every format as they went in, whatever the file is called."""

import bz2
import gzip
import lzma
import pickle
import sqlite3
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.data.test_files import read
from tests.optional import optional

pyreadstat = optional("pyreadstat")
rdata = optional("rdata")
to_r = optional("rdata.conversion", "to_r")


def random_table(seed, n=40):
    random = np.random.default_rng(seed)
    days = pd.Timestamp("1950-01-01") + pd.to_timedelta(random.integers(30_000, size=n), "D")
    return pd.DataFrame(
        {
            "price": random.integers(1, 10**7, n).astype(float),
            "crime": np.where(random.uniform(size=n) < 0.2, np.nan, random.normal(size=n)),
            "tract": [f"0{number}" for number in random.integers(10**4, size=n)],
            "town": random.choice(["Ayton", "St. Ives", "None", "O'Hare, east"], n),
            "sold": days.astype("datetime64[us]"),
        }
    )


def with_class(values, *classes, **others):
    """An R vector with attributes, which rdata cannot make from pandas."""
    converter = to_r.ConverterFromPythonToR()
    vector = converter.convert_to_r_object(values)
    attributes = {"class": np.array(classes), **others}
    vector.attributes = converter.convert_to_r_attributes(attributes)
    vector.info.attributes = vector.info.object = True
    return vector


def write_r(table, path, **columns):
    days = (table["sold"] - pd.Timestamp("1970")).dt.days.to_numpy(float)
    texts = {name: with_class(np.array(table[name].tolist()), "AsIs") for name in ("tract", "town")}
    stored = rdata.conversion.convert_python_to_r_data(table.assign(sold=0.0, tract=0.0, town=0.0))
    for name, vector in {"sold": with_class(days, "Date"), **texts, **columns}.items():
        stored.object.value[table.columns.get_loc(name)] = vector
    rdata.unparser.unparse_file(path, stored, file_type="rds", compression=None)


def write_stream(table, path):
    table = pa.Table.from_pandas(table)
    with pa.ipc.new_stream(str(path), table.schema) as stream:
        stream.write(table)


def through_readstat(write, **options):
    return lambda table, path: write(table.assign(sold=table["sold"].dt.date), str(path), **options)


def through_stata(version):
    options = {"write_index": False, "version": version, "convert_dates": {"sold": "td"}}
    return lambda table, path: table.to_stata(path, **options)


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "european csv": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "excel": lambda table, path: table.to_excel(path.open("wb", 0), index=False, engine="openpyxl"),
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
    "arrow stream": write_stream,
    **{f"stata {version}": through_stata(version) for version in (114, 117, 118, 119)},
    "spss": through_readstat(pyreadstat.write_sav),
    "compressed spss": through_readstat(pyreadstat.write_sav, compress=True),
    "sas transport 5": through_readstat(pyreadstat.write_xport, file_format_version=5),
    "sas transport 8": through_readstat(pyreadstat.write_xport),
    "r": write_r,
}


def zipped(content, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table", content)
    return path.read_bytes()


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_plain_and_packed(tmp_path, name):
    packers = [
        bytes,
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda content: pa.compress(content, "zstd", asbytes=True),
        lambda content: zipped(gzip.compress(content), tmp_path / "z"),
    ]
    for seed, pack in enumerate(packers):
        table = random_table(seed)
        WRITERS[name](table, tmp_path / "plain")
        misnamed = tmp_path / f"sales.{['dta', 'csv', 'parquet'][seed % 3]}"
        misnamed.write_bytes(pack((tmp_path / "plain").read_bytes()))
        pd.testing.assert_frame_equal(hj.read_table(misnamed), table, check_dtype=False, rtol=1e-14)


def test_spss_portable_and_value_labels(tmp_path):
    table = pd.DataFrame({"PRICE": [100.0, 250.5], "RACE": [1.0, 2.0]})
    pyreadstat.write_por(table, str(tmp_path / "a"))
    assert hj.read_table(tmp_path / "a").equals(table)
    about = {"variable_value_labels": {"RACE": {1: "white", 2: "black"}}}
    pyreadstat.write_sav(table, str(tmp_path / "b"), missing_ranges={"PRICE": [100]}, **about)
    found = hj.read_table(tmp_path / "b")
    assert_allclose(found["PRICE"], [np.nan, 250.5])
    assert found["RACE"].tolist() == ["white", "black"]


def test_r_classes_and_workspaces(tmp_path):
    table = random_table(0, n=2)
    long = np.array([2**53 + 1, 7]).view(float)
    zone = {"tzone": np.array(["America/New_York"])}
    columns = {
        "price": with_class(long, "integer64"),
        "sold": with_class(np.array([0.0, np.nan]), "POSIXct", "POSIXt", **zone),
        "town": with_class(
            np.ma.masked_equal(np.int32([2, 0]), 0), "factor", levels=np.array(["a", "é"])
        ),
    }
    write_r(table, tmp_path / "a", **columns)
    found = hj.read_table(tmp_path / "a")
    assert found.iloc[0][list(columns)].tolist() == [
        2**53 + 1,
        pd.Timestamp("1969-12-31 19:00"),
        "é",
    ]
    assert found.iloc[1][["sold", "town"]].isna().all()

    numbers = table[["price", "crime"]]
    rdata.write_rda(tmp_path / "b", {"sales": numbers, "buyers": 2 * numbers, "n": 3})
    with pytest.raises(hj.DataError, match="several data frames.*sheet="):
        hj.read_table(tmp_path / "b")
    assert_allclose(hj.read_table(tmp_path / "b", sheet="buyers"), 2 * numbers)
    rdata.write_rds(tmp_path / "c", np.arange(3.0))
    with pytest.raises(hj.DataError, match="no data frame"):
        hj.read_table(tmp_path / "c")


def test_r_text_in_a_code_page_and_a_column_of_lists(tmp_path):
    converter = to_r.ConverterFromPythonToR()
    towns = converter.convert_to_r_object(np.array(["Quxbec", "Ayton"]))
    towns.value[0].value = "Québec".encode("cp1252")
    towns.value[0].info.gp = 0  # no encoding is marked
    lists = converter.convert_to_r_object([np.arange(2.0), np.arange(3.0)])
    write_r(random_table(0, n=2), tmp_path / "a", town=towns, crime=lists)
    with (
        pytest.warns(hj.DataWarning, match="read as cp1252"),
        pytest.warns(hj.DataWarning, match="left out: crime"),
    ):
        assert hj.read_table(tmp_path / "a")["town"].tolist() == ["Québec", "Ayton"]
    with pytest.raises(hj.DataError, match="not utf-8.*encoding="):
        hj.read_table(tmp_path / "a", encoding="utf-8")


def test_a_workbook_with_a_password(tmp_path):
    with pytest.raises(hj.DataError, match="has a password"):
        read(tmp_path, b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"))


def shown_as(path, display, numbers, write=pyreadstat.write_dta):
    write(pd.DataFrame({"t": numbers}, dtype=float), str(path), variable_format={"t": display})
    return hj.read_table(path)["t"]


@pytest.mark.parametrize(
    "display",
    [
        "%td",
        "%tdnn/dd/CCYY",
        "%-tdMonth_dd",
        "%dD_m_Y",
        "%tc",
        "%tcHH:MM",
        "%tw",
        "%tmCCYY",
        "%tq",
        "%th",
    ],
)
def test_stata_dates_equal_those_of_pandas(tmp_path, display):
    unit = display.lstrip("%-").removeprefix("t")[0]
    numbers = np.append(np.random.default_rng(0).integers(-200, 400, 20), np.nan)
    numbers *= 1_234_567_000 if unit == "c" else 1
    shown_as(tmp_path / "plain", f"%t{unit}", numbers)
    expected = pd.read_stata(tmp_path / "plain")["t"].astype("datetime64[us]")
    assert shown_as(tmp_path / "a", display, numbers).equals(expected)


def test_other_clocks(tmp_path):
    path = tmp_path / "a"
    noon = (pd.Timestamp("2020-06-01 12:00") - pd.Timestamp("1960")).total_seconds()
    assert shown_as(path, "%tC", [1000 * (noon + 27)])[0] == pd.Timestamp("2020-06-01 12:00")
    assert shown_as(path, "%ty", [2015])[0] == 2015
    assert shown_as(path, "MONYY7", [20394], pyreadstat.write_xport)[0] == pd.Timestamp(
        "2015-11-02"
    )
    assert shown_as(path, "TIME8", [90], pyreadstat.write_sav)[0] == 90


PERIODS = {
    "1989q{}": 3,
    "1989Q{}": 3,
    "1989-Q{}": 3,
    "Q{} 1989": 3,
    "1989m{}": 1,
    "1989-0{}": 1,
    "0{}/1989": 1,
    "1989M0{}": 1,
}


@pytest.mark.parametrize("typed", PERIODS)
def test_typed_periods_are_dates_that_keep_their_spelling(tmp_path, typed):
    labels = [typed.format(i) for i in (1, 2, 3, 4)]
    starts = [pd.Timestamp(1989, 1 + PERIODS[typed] * i, 1) for i in range(4)]
    sales = pd.DataFrame(np.random.default_rng(0).normal(50, 9, (80, 2)), columns=["price", "z"])
    sales["period"] = labels * 20
    table = read(tmp_path, sales.to_csv(index=False))
    assert table["period"].tolist() == starts * 20
    prices = hj.fit_prices("price ~ z", table, amenity="z", market="period")
    assert prices.coef().index.tolist() == labels
    dated = sales.assign(period=starts * 20)
    assert prices.gradient(dated).equals(prices.gradient(sales))
    by_year = hj.fit_prices("price ~ z", sales, amenity="z", market="year(period)")
    assert by_year.coef().index.tolist() == [1989]


@pytest.mark.parametrize("cells", [["2009-10", "2010-11"], ["2017-01", "2017-13"], ["1989q5"]])
def test_what_only_looks_like_a_period(tmp_path, cells):
    assert read(tmp_path, "n,v\n" + "".join(f"1,{c}\n" for c in cells))["v"].tolist() == cells


def test_a_stata_period_can_be_a_trend(tmp_path):
    sales = pd.DataFrame(np.random.default_rng(0).normal(50, 9, (40, 2)), columns=["price", "z"])
    sales["t"] = 116.0 + np.arange(40) % 8
    pyreadstat.write_dta(sales, str(tmp_path / "a"), variable_format={"t": "%tq"})
    found, expected = (
        hj.fit_prices("price ~ z + t", d, amenity="z") for d in (tmp_path / "a", sales)
    )
    assert_allclose(found.coef(), expected.coef())


TOWNS = {
    "cp1252": ["Québec", "Århus", "São Paulo"],
    "cp1250": ["Łódź", "Kraków", "Gdańsk"],
    "cp1251": ["Москва", "Казань"],
    "gb18030": ["朝阳区", "海淀区", "东城区"],
    "cp950": ["大安區", "中山區", "信義區"],
    "cp949": ["강남구", "서초구", "마포구"],
    "cp932": ["新宿区", "渋谷区", "港区"],
}


@pytest.mark.parametrize("page", TOWNS)
def test_code_pages_in_text_and_in_stata(tmp_path, page):
    towns = TOWNS[page]
    with pytest.warns(hj.DataWarning, match=f"read as {page}"):
        table = read(tmp_path, "".join(["n,town\n", *(f"1,{t}\n" for t in towns)]).encode(page))
    assert table["town"].tolist() == towns

    path = tmp_path / "a.dta"
    holders = [letter * len(town.encode(page)) for letter, town in zip("XYZ", towns, strict=False)]
    pd.DataFrame({"town": holders}).to_stata(path, version=118)
    for holder, town in zip(holders, towns, strict=True):
        path.write_bytes(path.read_bytes().replace(holder.encode(), town.encode(page)))
    with pytest.warns(hj.DataWarning, match=f"read as {page}"):
        assert hj.read_table(path)["town"].tolist() == towns
    assert hj.read_table(path, encoding=page)["town"].tolist() == towns
    with pytest.raises(hj.DataError, match="not utf-8.*encoding="):
        hj.read_table(path, encoding="utf-8")


def test_a_pound_sign_alone_is_western(tmp_path):
    with pytest.warns(hj.DataWarning, match="read as cp1252"):
        table = read(tmp_path, 'n,price\n1,"£250,000.50"\n2,£310\n'.encode("cp1252"))
    assert table["price"].tolist() == [250_000.5, 310]


def test_the_warning_shows_what_was_read(tmp_path):
    with pytest.warns(hj.DataWarning, match="as cp1250, giving 'Łódź'.*encoding="):
        read(tmp_path, "n,town\n1,Łódź\n".encode("cp1250"))


@pytest.mark.parametrize("name", ["PAR1", "FEA1", "ARROW1", "ORC"])
def test_a_header_is_not_taken_for_another_formats_signature(tmp_path, name):
    assert read(tmp_path, f"{name}\tb\n1\t2\n")[name][0] == 1


def test_other_formats_are_named_and_no_encoding_is_blamed(tmp_path):
    database = sqlite3.connect(tmp_path / "base")
    database.execute("create table sales (price)")
    database.close()
    contents = {
        "SQLite": (tmp_path / "base").read_bytes(),
        "pickle": pickle.dumps([1]),
        "JSON": b'[{"price": 1, "z": 2}]',
        "web page": b"<html><table><tr><td>1</td></tr></table></html>",
        "not CSV, Excel": np.arange(500).tobytes(),
    }
    for name, content in contents.items():
        with pytest.raises(hj.DataError, match=name) as caught:
            read(tmp_path, content)
        assert "encoding" not in str(caught.value)


@pytest.mark.parametrize("names", ["id,price,town", '"id","price","town"'])
def test_a_first_row_that_runs_on_from_the_names(tmp_path, names):
    with pytest.warns(hj.DataWarning, match="ran on"):
        table = read(tmp_path, names + '"a1","100","Ayton"\n"a2","200","Beeton"\n')
    assert table.to_dict("list") == {
        "id": ["a1", "a2"],
        "price": [100, 200],
        "town": ["Ayton", "Beeton"],
    }
    with pytest.raises(hj.DataError, match="run on from the column names, at 'area100'"):
        read(tmp_path, "price,area100,80\n200,95\n300,61\n")


@pytest.mark.parametrize("note", [",In square metres,", ",,Checked", "Source:,the land registry,"])
def test_a_note_in_any_column(tmp_path, note):
    with pytest.warns(hj.DataWarning, match="lines 4"):
        table = read(tmp_path, f"price,area,town\n100,80,Ayton\n200,95,Beeton\n{note}\n")
    assert table["area"].tolist() == [80, 95]
