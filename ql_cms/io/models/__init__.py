"""Models by name: their catalogue, their file, and their pricers on a market."""
