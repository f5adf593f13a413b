"""Second stages: MWTP curves, their errors, and welfare. Private."""
