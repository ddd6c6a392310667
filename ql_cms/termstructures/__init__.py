"""Curves and cubes that QuantLib's own engines accept."""
