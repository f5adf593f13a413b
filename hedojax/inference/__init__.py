"""How rows depend on each other: one description that errors and draws both read. Private."""
