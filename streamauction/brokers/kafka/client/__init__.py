"""Our Kafka client: connections, groups, reading and transactional writing."""
