"""Where samples come from. `registry` names the drivers, and `interface` says what each must do."""
