"""QuantLib coupons and indexes as plain arrays."""
