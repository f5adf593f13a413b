"""A fit as a file: `save` and `load`. Private."""
