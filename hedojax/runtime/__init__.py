"""Where computations run, in what precision, and how they show progress. Private."""
