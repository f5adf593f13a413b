"""Files as people save them, read into frames. Private."""
