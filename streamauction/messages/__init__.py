"""What travels on the wire, and money."""
