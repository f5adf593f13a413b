"""Tables and figures from plain frames. Private."""
