"""Demonstrations: a gateway and a payer around the real service."""
