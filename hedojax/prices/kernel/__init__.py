"""The kernel first stages: ``smooth()`` in a price formula, and repeat sales. Private."""
