"""Equilibria and cycles: guesses, shooting, Floquet multipliers, and removal of duplicates."""
