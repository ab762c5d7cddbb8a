"""What was decided, durably."""
