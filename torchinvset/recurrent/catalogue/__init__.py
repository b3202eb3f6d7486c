"""Lists of equilibria and cycles that take in any number of guesses, and keep each answer once."""
