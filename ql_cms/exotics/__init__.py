"""Trades whose coupons depend on one another: calls, targets and memory."""
