"""Where samples come from: Modbus, serial lines and log files."""
