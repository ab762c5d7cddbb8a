"""Auction rules on integers, with no input or output."""
