"""A file as people save it reads the same as a clean one, or says what is ambiguous."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import fit_prices
from tests.optional import optional

pl = optional("polars")
Workbook = optional("openpyxl", "Workbook")

CLEAN = """price,crime,tract,town,sold
350000,1.25,06001,San José,1994-01-31
1200500,-0.5,06002,Peñasco,1995-02-03
99000,,06001,Oakland,1996-12-25
"""
EXPECTED = pd.DataFrame(
    {
        "price": [350_000, 1_200_500, 99_000],
        "crime": [1.25, -0.5, np.nan],
        "tract": ["06001", "06002", "06001"],
        "town": ["San José", "Peñasco", "Oakland"],
        "sold": pd.to_datetime(["1994-01-31", "1995-02-03", "1996-12-25"]),
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def swapped(text=CLEAN, **columns):
    table = pd.read_csv(io.StringIO(CLEAN), dtype=str).assign(**columns)
    return table.to_csv(index=False, sep=";" if text is EUROPEAN else ",")


def zipped(text):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("sales.csv", text)
    return stream.getvalue()


def read(tmp_path, content, **options):
    (tmp_path / "sales.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return hj.read_table(tmp_path / "sales.csv", **options)


def assert_clean(frame):
    pd.testing.assert_frame_equal(frame, EXPECTED, check_dtype=False)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without its mark": CLEAN.encode("utf-16-le"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "decimal commas": EUROPEAN,
    "points between thousands": EUROPEAN.replace("1200500", "1.200.500").replace("0000", "0.000"),
    "separator named": "sep=;\n" + EUROPEAN,
    "titles and blank rows": "Sales, 1994 to 1996\n\n,,,,\n" + CLEAN.replace("\n9", "\n\n,,,,\n9"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "dollars": swapped(price=["$350,000", "$1,200,500.00", "$ 99,000"]),
    "full-width digits": swapped(price=["３５００００", "1200500", "99000"]),
    "accounting": swapped(crime=["+1.25", "(0.50)", "-"]),
    "text guards": swapped(tract=['="06001"', "'06002", "06001"]),
    "us dates": swapped(sold=["1/31/1994", "2/3/1995", "12/25/96"]),
    "european dates": swapped(sold=["31.01.1994", "03.02.1995", "25.12.1996"]),
    "named months": swapped(sold=["31jan1994", "Feb 3, 1995", "25 December 1996"]),
    **{f"missing as {m}": swapped(crime=["1.25", "-0.5", m]) for m in (".", ".b", "NA", "#N/A")},
}


@pytest.mark.parametrize("name", SAVED)
def test_however_it_was_saved(tmp_path, name):
    assert_clean(read(tmp_path, SAVED[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "read as cp1252"),
        (CLEAN + "Total,0.75,,,\n\nSource: county auditor\n", "2 rows"),
        (CLEAN.replace("sold\n", "sold\nUSD,per 1000,,,\n"), "units"),
        (CLEAN.replace("\n99", "\nprice,crime,tract,town,sold\n99"), "lines 4"),
    ],
)
def test_guesses_and_rows_left_out_are_announced(tmp_path, content, message):
    with pytest.warns(hj.DataWarning, match=message):
        assert_clean(read(tmp_path, content))


def test_other_code_pages(tmp_path):
    with pytest.warns(hj.DataWarning, match="cp1251"):
        frame = read(tmp_path, "town,n\nНижний Новгород,1\nСанкт-Петербург,2\n".encode("cp1251"))
    assert frame["town"][0] == "Нижний Новгород"


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ('a,b\n1,"1,234"\n2,"5,678"\n', "'b' is ambiguous.*decimal=", {"decimal": "."}, 1234),
        ("a;b\n1;1.234\n2;5.678\n", "'b' is ambiguous.*decimal=", {"decimal": ","}, 1234),
        (
            "a,b\n1,01/02/2020\n",
            "'b' is ambiguous.*dayfirst=",
            {"dayfirst": True},
            pd.Timestamp(2020, 2, 1),
        ),
        ("a,b\n1,13/02/2020\n2,02/13/2020\n", "one order", {"text": ["b"]}, "13/02/2020"),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, content, message, options, value):
    with pytest.raises(hj.DataError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **options)["b"][0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "not column names"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 fields"),
        ('a,b\n1,2\n3,"x\n4,5\n', "line 3 is never closed"),
        (gzip.compress(CLEAN.encode())[:-20], "Cannot read"),
        (gzip.compress(b"0" * 2**28, 1), "limit"),
        (CLEAN.encode() + b"1,1,1,\xe9,\n", "on line 5. Correct that stray byte"),
        (bytes(range(256)) * 4, "not CSV|not UTF-8"),
    ],
    ids=range(9),
)
def test_broken_files(tmp_path, content, message):
    with pytest.raises(hj.DataError, match=message):
        read(tmp_path, content)


def test_long_identifiers_keep_their_digits(tmp_path):
    ids = ["12345678901234567", "12345678901234568"]
    assert read(tmp_path, f"id,n\n{ids[0]},1\n{ids[1]},2\n,3\n")["id"][:2].tolist() == ids
    with pytest.warns(hj.DataWarning, match="rounded"):
        read(tmp_path, "id,n\n3.90950E+10,1\n3.90951E+10,2\n")


def test_excel(tmp_path):
    book, path = Workbook(), tmp_path / "sales.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    rows = EXPECTED.astype(object).to_numpy().tolist()
    rows[0][0], rows[1][4], rows[2][1] = "$350,000", "1995-02-03", "#N/A"
    for row in [["Sales"], [], [f" {name} " for name in EXPECTED], *rows]:
        sheet.append(row)
    book.save(path)
    assert_clean(hj.read_table(path))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(hj.DataError, match="Several sheets.*sheet="):
        hj.read_table(path)
    assert_clean(hj.read_table(path, sheet="data"))
    sheet["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(hj.DataError, match="XFD1048576"):
        hj.read_table(path)


def test_a_blank_among_mixed_cells_stays_missing(tmp_path):
    book = Workbook()
    for row in [["zone", "n"], ["A1", 1], [12, 2], [None, 3]]:
        book.active.append(row)
    book.save(tmp_path / "sales.xlsx")
    zone = hj.read_table(tmp_path / "sales.xlsx")["zone"]
    assert zone.dropna().tolist() == ["A1", "12"]


def test_stata_labels_and_missing_values(tmp_path):
    frame = pd.DataFrame({"race": [1, 2, 3, 1], "income": [5.5, 111, 99, 222]})
    labels = {"race": {1: "white", 2: "other", 3: "other"}, "income": {99: "top code"}}
    frame.to_stata(tmp_path / "a.dta", value_labels=labels, byteorder="<")
    content = (tmp_path / "a.dta").read_bytes()
    for number, letter in ((111.0, 1), (222.0, 26)):  # Stata's bit patterns for .a and .z
        pattern = (0x7FE0 << 48 | letter << 40).to_bytes(8, "little")
        content = content.replace(np.array(number, "<f8").tobytes(), pattern)
    (tmp_path / "a.dta").write_bytes(content)
    table = hj.read_table(tmp_path / "a.dta")
    assert table["race"].tolist() == ["white", "other (2)", "other (3)", "white"]
    assert_allclose(table["income"], [5.5, np.nan, 99, np.nan])


def test_an_identifier_in_single_precision(tmp_path, city):
    narrow = city.sales.astype({"tract": "float32"})
    narrow.to_stata(tmp_path / "a.dta")
    with pytest.warns(hj.DataWarning, match="'tract' is stored as float32"):
        hj.read_table(tmp_path / "a.dta")
    with pytest.warns(hj.DataWarning, match="'tract' is stored as float32"):
        fit_prices(narrow)


def test_paths_polars_and_other_headers_give_the_same_fit(tmp_path, city):
    sales = city.sales
    sales.rename(columns={"price": " PRICE", "sqft": "Sq Ft"}).to_csv(tmp_path / "a.csv")
    sales.astype({"tract": float}).to_stata(tmp_path / "a.dta")
    sales.to_parquet(tmp_path / "a.parquet")
    sales.to_parquet(tmp_path / "by_year", partition_cols=["year"])
    for source in [*tmp_path.iterdir(), pl.from_pandas(sales), pl.from_pandas(sales).lazy()]:
        assert_allclose(fit_prices(source).coef(), fit_prices(sales).coef(), rtol=1e-10)
    with pytest.raises(hj.DataError, match="no file.*Did you mean 'a.csv'"):
        fit_prices(tmp_path / "a.cvs")


def test_categories_that_differ_only_in_case(city):
    sales = city.sales.assign(side=np.resize(["east", "west", "West"], 3000))
    with pytest.warns(hj.DataWarning, match="both 'West' and 'west'"):
        fit_prices(sales, "price ~ crime + side")
