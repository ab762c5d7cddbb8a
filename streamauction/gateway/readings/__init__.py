"""Readings on their way in: the forms in which they come, their checks, and their storing."""
