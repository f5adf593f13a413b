"""Frames and formulas in; checked arrays and a record of dropped rows out. Private."""
