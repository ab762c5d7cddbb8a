"""The journal as Kafka topics: what is stored there, and how it is found again."""
