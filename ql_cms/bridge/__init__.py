"""The hook: stock QuantLib coupons that pay a Python model's rate."""
