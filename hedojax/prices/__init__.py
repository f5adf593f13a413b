"""First stages: price functions and their derivatives in the amenity. Private."""
