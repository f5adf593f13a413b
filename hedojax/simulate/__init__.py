"""Simulated markets with a known truth. The names in ``__all__`` are public."""

from hedojax.simulate._city import City, CityTruth, city
from hedojax.simulate._equilibrium import Equilibrium, equilibrium
from hedojax.simulate._markets import Markets, MarketsTruth, departure, markets
from hedojax.simulate._monte_carlo import Draw, LinearDesign, MonteCarlo, monte_carlo, papers_design
from hedojax.simulate._panel import Panel, panel
from hedojax.simulate._published import published, replicate

__all__ = [
    "City",
    "CityTruth",
    "Draw",
    "Equilibrium",
    "LinearDesign",
    "Markets",
    "MarketsTruth",
    "MonteCarlo",
    "Panel",
    "city",
    "departure",
    "equilibrium",
    "markets",
    "monte_carlo",
    "panel",
    "papers_design",
    "published",
    "replicate",
]
