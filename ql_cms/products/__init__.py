"""Trades, and the book that values them."""
