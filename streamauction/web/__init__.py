"""The read-only HTTP port: probes, metrics and the status page."""
