"""Our models beside QuantLib's pricers."""
