"""Simulated markets with a known truth. The names in ``__all__`` are public."""

from hedojax.simulate._city import City, CityTruth, city

__all__ = ["City", "CityTruth", "city"]
