"""From the journals to InfluxDB."""
