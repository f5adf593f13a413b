"""A first stage in a saved fit: `record` writes it, and `loaded` prices with it. Private."""
