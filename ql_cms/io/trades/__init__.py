"""Trades: the file, the table of products, and the legs built from its rows."""
