"""Arduino-style boards that speak in lines of text."""
