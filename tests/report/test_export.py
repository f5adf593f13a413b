"""Tables and figures for a paper."""

import csv
import io
from pathlib import PurePath

import pandas as pd
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

import hedojax as hj
from hedojax.report.export import spreadsheet_csv
from tests.designs import MWTP, ODD, fit_prices
from tests.optional import optional

maketables = optional("maketables")
pf = optional("pyfixest")


def test_tables_and_figures_keep_text_as_text(city):
    buyers = city.buyers.assign(race=city.buyers["race"].cat.rename_categories({"white": ODD}))
    buyers["year"] = buyers["year"].astype(str).replace("1994", ODD)
    demand = hj.fit_mwtp(MWTP, buyers, fit_prices(buyers))
    peer = pf.feols("crime ~ income", buyers)
    page = maketables.ETable([demand, demand.prices, peer]).make(type="gt").as_raw_html()
    assert f"{demand.coef()['crime']:.3f}" in page
    assert "<b>&" not in page + demand._repr_html_() + demand.prices._repr_html_()
    latex = maketables.ETable([hj.latex_safe(demand)]).make(type="tex")
    assert r"\&\textbackslash{}input\{x\}\$" in latex
    assert r"\input" not in latex
    for draw in (demand.plot, demand.prices.plot, demand.welfare(scale=0.7).plot):
        ax = Figure().subplots()
        assert draw(ax) is ax
        ax.figure.draw_without_rendering()  # raises if a label is read as mathematics
        assert "money a year" in ax.get_xlabel() + ax.get_ylabel()


@pytest.mark.parametrize(
    "dtype",
    [
        object,
        "string",
        "category",
        pd.ArrowDtype(pa.string()),
        pd.ArrowDtype(pa.large_string()),
        pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())),
    ],
    ids=str,
)
def test_text_is_guarded_whatever_holds_it(dtype):
    texts = pd.Series(["=1994+1", "@a", "-b", "\t+c", "plain"], dtype=dtype)
    table = pd.DataFrame(
        {"+name": texts, "number": -1.5, "mixed": [-2, "=x", PurePath("=y"), 1, 2]}
    )
    table.index = pd.MultiIndex.from_arrays([texts, range(5)], names=["=index", None])
    cells = [cell for row in csv.reader(io.StringIO(spreadsheet_csv(table))) for cell in row]
    assert {cell for cell in cells if cell.lstrip().startswith(tuple("=+@-"))} == {"-1.5", "-2"}
    assert cells.count("'=1994+1") == 2
