"""Both stages on Parquet data too large for one machine's memory. Private."""
