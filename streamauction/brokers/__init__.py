"""MQTT, Kafka and the embedded broker, behind one interface."""
