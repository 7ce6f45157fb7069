"""The loop, the journal, REST, the InfluxDB writer and the web page."""
