"""Reading, making and feeding traces."""
