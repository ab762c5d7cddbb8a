"""The most that any buyer could earn, against which a mechanism is measured."""
