"""Designs around a place: rings, and boundaries."""
