"""A market: its files, their plain data, and the live QuantLib objects built from that."""
