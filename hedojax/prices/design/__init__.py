"""Checks that a regression's design measures what will be valued. Private."""
