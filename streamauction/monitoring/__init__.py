"""What the service tells of itself: counts, logs, and the views behind the status page."""
