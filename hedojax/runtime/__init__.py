"""Where computations run, and in what precision. Private."""
