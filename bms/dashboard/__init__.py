"""A web page fed by MQTT alone."""
