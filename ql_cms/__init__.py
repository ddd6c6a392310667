"""Constant maturity swap models for QuantLib."""

__version__ = "0.1.0"
