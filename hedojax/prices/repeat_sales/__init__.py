"""The repeat-sales first stage: a kernel gradient over amenity and time. Private."""
