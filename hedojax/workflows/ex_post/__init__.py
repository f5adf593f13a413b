"""The value of a change that has happened."""
