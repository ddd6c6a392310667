"""Whole jobs on plain data: a market, trades and a model in; tables out."""
