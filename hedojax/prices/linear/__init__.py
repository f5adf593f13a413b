"""The parametric first stage: a regression with fixed effects in each market. Private."""
