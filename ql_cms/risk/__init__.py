"""Sensitivities and hedges of a book."""
