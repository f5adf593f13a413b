"""Tables and figures for a paper."""

import maketables
import pyfixest as pf
from matplotlib.figure import Figure

import hedojax as hj
from tests.designs import MWTP, ODD, fit_prices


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
