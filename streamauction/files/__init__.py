"""People's files: opened, decoded and split in one place, however they were saved."""
