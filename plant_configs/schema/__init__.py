"""What a plant file may say, and loading and writing one."""
