"""Covariances, intervals and resampling for any weighted estimator. Private."""
