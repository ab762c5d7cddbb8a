"""Posting accepted decisions to a payment system."""
