"""What the sensors can see, where to place them, and fixed gains."""
