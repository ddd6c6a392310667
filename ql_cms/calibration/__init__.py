"""Model parameters from CMS swap quotes."""
