"""Text becomes numbers without merging values, or guessing a sign or a scale, in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.data.test_files import read
from tests.optional import optional

Workbook = optional("openpyxl", "Workbook")

# The pattern, what goes between thousands, and the decimal mark if cents are written.
CONVENTIONS = [
    ("€ {},-", ".", None),
    ("{},-", ".", None),
    ("€ {},- k.k.", ".", None),
    ("€ {},=", ".", None),
    ("{},-- EUR", ".", None),
    ("{},– €", ".", None),
    ("{},- kr.", ".", None),
    ("kr. {}", ".", ","),
    ("{}:-", " ", None),
    ("{} kr", "\u00a0", None),
    ("NOK {}", " ", ","),
    ("{} €", "\u202f", ","),
    ("{} €", ".", None),
    ("{},- Kč", " ", None),
    ("{} zł", " ", ","),
    ("{} Ft", ".", None),
    ("{} lei", ".", ","),
    ("{} лв.", " ", ","),
    ("₺{}", ".", ","),
    ("CHF {}.–", "’", None),
    ("Fr. {}.-", "'", None),
    ("{}.—", "´", None),
    ("{}", "'", "."),
    ("£{}", ",", None),
    ("${}", ",", None),
    ("US$ {}", ",", "."),
    ("{} $", " ", ","),
    ("R$ {}", ".", ","),
    ("$ {}.-", ".", None),
    ("MXN {}", ",", "."),
    ("S/. {}", ",", "."),
    ("₡{}", ".", ","),
]


def column(tmp_path, *cells, sep="\t", **options):
    lines = [f'{i}{sep}"{cell}"' for i, cell in enumerate(cells)]
    return read(tmp_path, "\n".join([f"n{sep}v", *lines]), **options)["v"].tolist()


@pytest.mark.parametrize(("pattern", "between", "point"), CONVENTIONS)
def test_random_prices_in_each_convention(tmp_path, pattern, between, point):
    random = np.random.default_rng(0)
    for sep, top in [(";", 1e6), ("\t", 1e6), (",", 3e7)]:  # below a million there is one mark
        prices = random.uniform(1e3, top, 20).round(2 if point else -2)
        digits = [f"{price:,.{2 if point else 0}f}" for price in prices]
        marks = str.maketrans(",.", between + (point or "."))
        cells = [pattern.format(text.translate(marks)) for text in digits]
        assert_allclose(column(tmp_path, *cells, sep=sep), prices, rtol=1e-15)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["-€ 1.250,-", "€ -300,-", "(€ 5,-)", "€ 7,50"], [-1250, -300, -5, 7.5]),
        (["$1'250.000.000", "$980.500.000"], [1_250_000_000, 980_500_000]),
        (["₹12,50,000", "₹90,000"], [1_250_000, 90_000]),
        (["1e+05", "2.5E3", "-0.0", "0.0"], [100_000, 2500, 0, 0]),
        (["12E3", "120E2", "31E415", "77123"], ["12E3", "120E2", "31E415", "77123"]),
        (["12.34.567", "1.234.567"], ["12.34.567", "1.234.567"]),
        (["12.1", "12.10", "12.2"], ["12.1", "12.10", "12.2"]),
        (["12,1", "12,10"], ["12.1", "12.10"]),
        (["1e3", "1000"], ["1e3", "1000"]),
        (["2", "2.0", ".5", "0.5"], [2, 2, 0.5, 0.5]),
        (["$1.5", "$1.50"], [1.5, 1.5]),
        (["120 m²", "85,5 m2", "60m²", "0"], [120, 85.5, 60, 0]),
        (["1.2 M", "0.9 M"], ["1.2 M", "0.9 M"]),
        (["1,250.5 sq ft", "900 sqft"], [1250.5, 900]),
        (["1Story", "2Story"], ["1Story", "2Story"]),
        (["1.2m", "3m"], ["1.2m", "3m"]),
        (["250k", "1.2M"], ["250k", "1.2M"]),
        (["\u0662\u0665", "\u0663"], ["\u0662\u0665", "\u0663"]),
    ],
)
def test_what_needs_no_guess(tmp_path, cells, expected):
    assert column(tmp_path, *cells) == expected


@pytest.mark.parametrize(
    ("cells", "message", "expected"),
    [
        (["$250.000", "$315.500"], "read as 250000.*decimal=", [250_000, 315_500]),
        (["250-", "30"], "'250-' was read as negative", [-250, 30]),
        (["(1)", "(2)"], "was read as negative", [-1, -2]),
        (["5%", "7"], "per cent sign and without", ["5%", "7"]),
        (["800", "1.2 km"], "kilometres and numbers with no unit", ["800", "1.2 km"]),
        (["$100", "€200"], r"currencies \$ and EUR", ["$100", "€200"]),
        (["120 m²", "900 sq ft"], "square metres and square feet", ["120 m²", "900 sq ft"]),
    ],
)
def test_a_guess_or_a_mixture_of_units_is_announced(tmp_path, cells, message, expected):
    with pytest.warns(hj.DataWarning, match=message):
        assert column(tmp_path, *cells) == expected
    assert column(tmp_path, *cells, text="V") == cells


def test_the_decimal_mark_that_is_given_or_shown_elsewhere(tmp_path):
    assert column(tmp_path, "250.000", "315.500", decimal=",") == [250_000, 315_500]
    assert column(tmp_path, "$3.499", "$3.129", decimal=".") == [3.499, 3.129]
    with pytest.raises(hj.DataError, match="has ',' as its decimal mark"):
        column(tmp_path, "€ 250.000,-", decimal=".")
    assert read(tmp_path, "a,b\n1.25,1.234\n2.5,7.651\n")["b"][0] == 1.234
    assert read(tmp_path, "a;b\n€ 250.000,-;1.234\n€ 9.500,-;7.651\n")["b"][0] == 1234
    for content in (
        "lat,price\n52.3702,250.000\n52.09,315.500\n",
        "n,price\n3,250.125\n",
        "price;share\n250.000;0.123\n",
        "lat,price\n52.3702,249.950\n",
    ):
        with pytest.raises(hj.DataError, match="'price' is ambiguous.*decimal="):
            read(tmp_path, content)
    assert read(tmp_path, "km,precip\n0.52,35.123\n1.7,41.208\n")["precip"][0] == 35.123
    fixed = pd.DataFrame({"price": [250_000.0, 315_500], "area": [120.0, 85.5]})
    pd.testing.assert_frame_equal(
        read(tmp_path, fixed.to_csv(index=False, float_format="%.3f")), fixed
    )


def test_three_decimals_between_commas_are_decimals_unless_they_look_like_prices(tmp_path):
    with pytest.warns(hj.DataWarning, match="was read as"):
        table = read(tmp_path, "price,lat,km\n250000,45.123,1.234\n310000,45.208,2.051\n")
    assert table.to_numpy().tolist() == [[250_000, 45.123, 1.234], [310_000, 45.208, 2.051]]
    for content in ("n,area\n3,1.250\n4,2.100\n", "n;km\n3;1.234\n4;2.051\n"):
        with pytest.raises(hj.DataError, match="ambiguous"):
            read(tmp_path, content)


def test_columns_in_mixed_units_are_no_numbers_and_no_categories(tmp_path):
    with pytest.warns(hj.DataWarning, match="left as text"):
        sales = read(tmp_path, "price,z,lot\n1,1,5 ha\n3,2,2 acres\n2,4,1 ha\n5,3,7 acres\n")
    with pytest.raises(hj.DataError, match="'lot'.* mixes hectares and acres"):
        hj.fit_prices("price ~ z + lot", sales, amenity="z")
    with pytest.raises(hj.DataError, match="one unit"):
        column(tmp_path, "$5", "¥500", numeric="v")
    assert column(tmp_path, "3 rooms", "1 room", numeric="v") == [3, 1]
    assert column(tmp_path, "120 m²", "70", numeric="v") == [120, 70]


def test_random_identifiers_never_merge(tmp_path):
    random = np.random.default_rng(0)
    shapes = ["{}.{}", "{}.{}0", "{}E{}", "{}0E{}", "0{}{}", "{}{}", "{}e-{}", "{},{}", "{}.{}00"]
    for _ in range(150):
        chosen = random.choice(shapes, 2)
        cells = [random.choice(chosen).format(*random.integers(1, 3, 2)) for _ in range(12)]
        try:
            found = column(tmp_path, *cells)
        except hj.DataError:  # 2.200 could be in thousands
            found = column(tmp_path, *cells, decimal=".")
        assert len(set(found)) == len(set(cells))


def test_identifiers_that_stata_or_excel_stored_as_text(tmp_path):
    table = pd.DataFrame({"price": [1.0, 2, 4, 8], "block": ["12.1", "12.10", "12.2", "12.20"]})
    table.to_stata(tmp_path / "a.dta", write_index=False)
    table.to_excel(tmp_path / "a.xlsx", index=False)
    for name in ("a.dta", "a.xlsx"):
        assert hj.read_table(tmp_path / name)["block"].tolist() == table["block"].tolist()
        assert hj.read_table(tmp_path / name, numeric="block")["block"][1] == 12.1

    book = Workbook()
    for row in [["price", "Block No"], [1, 12.1], [2, "12.10"]]:
        book.active.append(row)
    book.save(tmp_path / "b.xlsx")
    assert hj.read_table(tmp_path / "b.xlsx")["Block No"].tolist() == ["12.1", "12.10"]


@pytest.mark.filterwarnings("ignore:.*rests on about 3 sales")
def test_labels_that_are_one_number_warn():
    sales = pd.DataFrame(
        {"price": [1.0, 3, 2, 7, 4, 4], "z": range(6), "block": ["7.0", "7.00"] * 3}
    )
    with pytest.warns(hj.DataWarning, match="both '7.0' and '7.00'"):
        hj.fit_prices("price ~ z | block", sales, amenity="z", allow="few_clusters")


def test_numbers_padded_with_zeros(tmp_path):
    random = np.random.default_rng(0)
    clean = pd.DataFrame(random.integers(1, 999, (30, 3)), columns=["price", "z", "area"])
    padded = read(tmp_path, clean.map("{:06}".format).to_csv(index=False))

    def coef(formula, table):
        return hj.fit_prices(formula, table, amenity="z").coef()

    formula = "log(price) ~ z + log(area)"
    assert_allclose(coef(formula, padded), coef(formula, clean))
    with pytest.warns(hj.DataWarning, match=r"like an identifier.*C\(area\).*numeric="):
        assert_allclose(coef("price ~ z + area", padded), coef("price ~ z + area", clean))
    assert hj.read_table(tmp_path / "sales.csv", numeric=list(clean)).equals(clean)
    with pytest.raises(hj.DataError, match="'n/k' on line 3"):
        column(tmp_path, "007", "n/k", numeric="v")
    with pytest.raises(hj.OptionError, match="both text= and numeric="):
        column(tmp_path, "007", numeric="v", text="V")


def test_a_real_label_that_is_a_word_for_missing(tmp_path):
    cells = ["NA", "None", "null", ".", "paved"]
    assert column(tmp_path, *cells, text=["v"]) == cells
    sales = pd.DataFrame({"price": 1 + np.arange(40.0) % 7, "z": np.arange(40.0)})
    sales["alley"] = np.resize(["NA", "NA", "NA", "Grvl", "Pave"], 40)
    with pytest.warns(hj.DataWarning, match=r"'alley' \(NA in 60%\).*text="):
        table = read(tmp_path, sales.to_csv(index=False))
    with pytest.raises(hj.DataError, match=r"NA in 'alley'.*text=\['alley'\]"):
        hj.fit_prices("price ~ z | alley", table, amenity="z")
    kept = hj.read_table(tmp_path / "sales.csv", text="alley")
    assert hj.fit_prices("price ~ z | alley", kept, amenity="z").nobs == 40
