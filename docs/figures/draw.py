"""Draw the manual's figures. `make figures` runs this."""

from pathlib import Path

from matplotlib.figure import Figure

import hedojax as hj

town = hj.simulate.departure("market_tastes")
options = {"amenity": "crime", "market": "market", "annualize": 0.05}
prices = hj.fit_prices("log(price) ~ crime + log(size)", town.sales, **options)
figure = Figure((6.4, 4.2), layout="constrained")
hj.bound_slope("crime ~ income", town.buyers, prices).plot(figure.subplots())
figure.savefig(Path(__file__).with_name("markets.png"), dpi=110)
