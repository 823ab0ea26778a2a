"""What a new user runs first: the demo, and the practice cluster of the tutorial."""
