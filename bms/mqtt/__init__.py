"""MQTT: the connection, the topics and Home Assistant discovery."""
