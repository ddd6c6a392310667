"""The files that users give us: tables, markets, trades and named models."""
