"""The second-stage estimators, and the interface that they share. Private."""
