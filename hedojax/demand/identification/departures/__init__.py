"""Four ordinary departures from the papers' assumptions, with a check for each. Private."""
