"""GPS tracks, turned into a campaign and a trace."""
