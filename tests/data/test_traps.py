"""One table full of traps reads the same from every format. Wide and odd files read too."""

import base64
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import hedojax as hj
from hedojax.data.files import limits
from hedojax.data.labels import show
from tests.data.test_formats import with_class
from tests.optional import optional

pyreadstat = optional("pyreadstat")
rdata = optional("rdata")

PARCELS = [360610001001000001, 360610001001000002, None, 360610001001000004]
TRAPS = pd.DataFrame(
    {
        "parcel": [None if one is None else str(one) for one in PARCELS],
        "price": [410_000.0, np.nan, 550_000.0, 320_000.0],  # declared missing, where it can be
        "metres": ["0730", "1200", "", "90"],
        "tract": ["06001", "06001", "6001", "12E3"],
        "town": ["Århus", "None", 'O"Hare, east', "日本"],
    }
)
EXPECTED = TRAPS.assign(metres=[730, 1200, np.nan, 90])
CODED = TRAPS.fillna({"parcel": "", "price": 9_999_999})


def arrow(kind=None):
    """Without pandas' notes on types, as another program would write it."""
    parcels = pa.array(PARCELS).cast(kind or pa.int64())
    return pa.table({**{name: pa.array(one) for name, one in TRAPS.items()}, "parcel": parcels})


def write_r(path, **declared):
    bits = np.array([-(2**63) if one is None else one for one in PARCELS]).view(np.float64)
    stored = rdata.conversion.convert_python_to_r_data(pd.DataFrame(0.0, TRAPS.index, list(TRAPS)))
    stored.object.value[:] = [
        with_class(bits, "integer64"),
        with_class(CODED["price"].to_numpy(), "haven_labelled_spss", **declared),
        *(with_class(np.array(TRAPS[name].tolist()), "AsIs") for name in TRAPS.columns[2:]),
    ]
    rdata.unparser.unparse_file(path, stored, file_type="rds")


WRITERS = {
    "csv": lambda path: TRAPS.to_csv(path, index=False),
    "excel": lambda path: TRAPS.to_excel(path.open("wb", 0), index=False, engine="openpyxl"),
    "parquet": lambda path: parquet.write_table(arrow(), path),
    "unsigned": lambda path: parquet.write_table(arrow(pa.uint64()), path),
    "decimal": lambda path: parquet.write_table(arrow(pa.decimal128(38, 10)), path),
    "feather": lambda path: feather.write_feather(arrow(), path),
    "stata": lambda path: TRAPS.fillna({"parcel": ""}).to_stata(
        path, write_index=False, version=118
    ),
    "spss": lambda path: pyreadstat.write_sav(CODED, path, missing_ranges={"price": [9_999_999]}),
    "r values": lambda path: write_r(path, na_values=np.array([9_999_999.0])),
    "r range": lambda path: write_r(path, na_range=np.array([9e6, np.inf])),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_from_every_format(tmp_path, name):
    WRITERS[name](tmp_path / "table")
    found = hj.read_table(tmp_path / "table", numeric=["metres"])
    for column, expected in EXPECTED.items():
        written = [None if pd.isna(one) else show(one) for one in found[column].astype(object)]
        assert written == [None if pd.isna(one) else show(one) for one in expected], column
    assert found["metres"].dtype == float


def test_numeric_takes_labels_and_refuses_words(tmp_path):
    table = pd.DataFrame({"rooms": [1.0, 2.0], "size": pd.Categorical(["30", "4.5"]), "town": "a"})
    labels = {"rooms": {1: "one", 2: "two"}}
    pyreadstat.write_dta(table[["rooms"]], tmp_path / "a", variable_value_labels=labels)
    assert hj.read_table(tmp_path / "a", numeric="rooms")["rooms"].tolist() == [1, 2]
    table.to_parquet(tmp_path / "b")
    assert hj.read_table(tmp_path / "b", numeric="size")["size"].tolist() == [30, 4.5]
    with pytest.raises(hj.DataError, match="'town', but it has 'a' on line 1"):
        hj.read_table(tmp_path / "b", numeric="town")


def test_identifiers_too_long_for_any_integer(tmp_path):
    parcels = [decimal.Decimal(10**22 + i) for i in range(3)]
    parquet.write_table(pa.table({"parcel": parcels}), tmp_path / "a")
    assert hj.read_table(tmp_path / "a")["parcel"].tolist() == list(map(str, parcels))


WORKSPACE = (
    "/Td6WFoAAAFpIt42AgAhARwAAAAQz1jM4AUIAaxdACkRB1RoEeRuUsqgM8Uk7tQ5elsVGUEww2DPChZr0pe2YyLiRSIe"
    "zwEKaoSmKXJ0p+Pga1YzIc/zLKfZnXOIHsAQr+reb8F5wwB7ftCDXizLTqobcbdyyhdmj6Uzfop3slFAuwAfnu3DVmFL"
    "Sbyf/LlkSjhcdzgdYeLqB3xXzJdNDQLy6xEb5t17BtmBpGE7zqke1Fu/6dUBFQe9+jP6FyxEFkGkOPbg0977ECl/B3h2"
    "CIagZ0kI1E/xR1pPJFkfmadf22juLQCxwRCL+CPmu+tobctawr+1Lik0I8fm9JPeRyUQeebOnDboT7s8s37Jl0UqEJnk"
    "0CvMj+OjDe6kS8Iauh1FtRBaBXwiiJLbaViQsVI5kbAevtXEmh4kOItR69nLA2uDNIJQIhXiajIg8P//NBSiWs9VwfZp"
    "wcGPOJYXk8hh6G0iNgJZ6gCfQzg7bQk0Ki06wxRLganMRvpRsgMzOGLM8kdGTI6vbhr9WaX14MSn8SRqmSoIxRNaJmeN"
    "Mr5VHIa6uq364jeld0ZGCe/oqytRYRvl+SLCvYQPRIYmwzb9GNE0WIHuXaQAAAwPHYIAAcQDiQoAAMiOSpM+MA2LAgAA"
    "AAABWVo="
)


def test_a_workspace_with_functions_and_compact_columns(tmp_path):
    """From R 4, beside a compiled function, an environment, raw bytes and 1:1e9."""
    (tmp_path / "a").write_bytes(base64.b64decode(WORKSPACE))
    found = hj.read_table(tmp_path / "a")
    assert found["id"].tolist() == [1, 2, 3]
    assert found["text"].tolist() == ["1e+05", "0.1", "123456"]
    assert found["ring"].tolist() == ["(0,2]", "(0,2]", "(2,6]"]
    assert found["ring"].cat.ordered


@pytest.mark.parametrize("form", ["xdr", "ascii"])
def test_r_files_equal_what_was_written_and_a_cut_one_is_refused(tmp_path, form):
    table = pd.DataFrame({"a": [1.5, np.nan], "b": pd.Series(["é?\\ x", None], dtype=object)})
    rdata.write_rds(tmp_path / "a", table, file_format=form, compression=None)
    found = hj.read_table(tmp_path / "a")
    assert found.iloc[0].tolist() == table.iloc[0].tolist()
    assert found.iloc[1].isna().all()
    (tmp_path / "b").write_bytes((tmp_path / "a").read_bytes()[:-9])
    with pytest.raises(hj.DataError, match="Cannot read b as R"):
        hj.read_table(tmp_path / "b")


def test_a_very_long_cell_or_header(tmp_path):
    (tmp_path / "a").write_text(f"price,{'outline' * 30_000}\n1,{'x' * 200_000}\n2,y\n")
    assert hj.read_table(tmp_path / "a")["price"].tolist() == [1, 2]


def test_limits_name_their_own_cause(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT", 100)
    (tmp_path / "a").write_text("price,crime\n" + "1,2\n" * 50)
    with pytest.raises(hj.DataError, match="more than the limit.*Save only"):
        hj.read_table(tmp_path / "a")
    monkeypatch.undo()
    monkeypatch.setattr(limits, "MAX_COLUMNS", 4)
    for name in ("parquet", "feather", "stata", "r values"):
        WRITERS[name](tmp_path / name)
        with pytest.raises(hj.DataError, match="5 columns; the limit is 4"):
            hj.read_table(tmp_path / name)
