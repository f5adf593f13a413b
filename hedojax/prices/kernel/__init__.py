"""The kernel first stage, ``smooth()`` in a price formula. Private."""
