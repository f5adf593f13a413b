"""What the data say about the slope, with a file for each question. Private."""
