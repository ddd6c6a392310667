"""Annuity mappings, which move a swap rate's law to the payment date."""
