"""Models that give a coupon its expected rate."""
