"""Formulas: read them, evaluate their terms, and differentiate those in the amenity. Private."""
