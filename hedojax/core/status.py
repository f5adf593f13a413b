"""How a solver ended. The core never raises on values; it returns one of these."""

import enum


class Status(enum.IntEnum):
    """Compare with a solution's integer ``status``."""

    OK = 0
    NO_MAXIMUM = 1  # the fit improves for ever as the slope falls
    FLAT = 2  # every slope fits equally well
    NOT_CONVERGED = 3
