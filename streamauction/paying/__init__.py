"""Getting what is owed to the people, once: payout runs and webhooks."""
