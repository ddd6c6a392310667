"""Many trades, held and valued together."""
