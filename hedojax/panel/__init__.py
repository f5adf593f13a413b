"""Connect the dots: a curve for each household that buys more than once. Private."""
