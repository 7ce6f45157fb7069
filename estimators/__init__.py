"""Mathematics only: no clock, file, socket or print."""
