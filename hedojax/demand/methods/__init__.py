"""The second-stage estimators, a file each. Private."""
