"""Kafka: a shard for each partition, whose every step is one transaction."""
