"""Bids flow while faults fall at random. Then an outsider checks what payers were told."""
