"""Backups of the journal and of every store, and putting one back in service."""
