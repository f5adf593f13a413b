"""Bounds on the slope from differences between markets. Private."""
