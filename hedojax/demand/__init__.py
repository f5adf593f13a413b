"""Second stages on a cross-section of buyers: MWTP curves and their errors. Private."""
