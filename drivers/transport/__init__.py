"""What Modbus and serial lines share: a port or socket, taking turns on it, and time-outs."""
