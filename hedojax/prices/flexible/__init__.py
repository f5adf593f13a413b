"""A price function whose shape comes from the sales: ``flexible()`` in a formula. Private."""
