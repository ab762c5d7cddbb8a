"""Measurements of the gateway for phones."""
