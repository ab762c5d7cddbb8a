"""The asyncio loop that joins a broker, the auctions and the journal."""
