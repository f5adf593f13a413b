"""A first stage from the user's own equinox module. Private."""
