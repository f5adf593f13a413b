"""Each market as one point, for the bounds, the checks and `Between`. Private."""
