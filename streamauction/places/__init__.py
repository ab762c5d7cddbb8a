"""Map coordinates as H3 cells."""
