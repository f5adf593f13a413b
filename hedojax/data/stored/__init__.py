"""The parts of a saved fit that are not particular to either stage. Private."""
