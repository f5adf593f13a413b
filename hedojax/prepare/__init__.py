"""Prepare data as the papers do. The names in ``__all__`` are public."""

from hedojax.prepare._amenity import interpolate
from hedojax.prepare._buyers import Linked, link_buyers
from hedojax.prepare._distance import distance, rings
from hedojax.prepare._sales import Cleaned, clean_sales, deflate

__all__ = [
    "Cleaned",
    "Linked",
    "clean_sales",
    "deflate",
    "distance",
    "interpolate",
    "link_buyers",
    "rings",
]
