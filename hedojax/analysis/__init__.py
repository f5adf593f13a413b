"""What is done with any fit, through its `FittedState` alone. Private."""
