"""What the QuantLib wheel does not show to Python, read without changing anything."""
