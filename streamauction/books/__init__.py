"""Reading the journal: the ledger, explanations and verification."""
