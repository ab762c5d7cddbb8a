"""Payout runs: who is owed what, and the files for the bank."""
