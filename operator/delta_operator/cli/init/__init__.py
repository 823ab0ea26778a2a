"""`deltactl init`: a TrainingJob from the files that a user already has."""
