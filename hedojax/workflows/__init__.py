"""Jobs that run several fits from start to finish. Private."""
