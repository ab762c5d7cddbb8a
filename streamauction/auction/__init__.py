"""A campaign's life, with no input, output or clock."""
