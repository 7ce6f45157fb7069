"""The loop process: ticks, polling, writes, safe values and the watchdog."""
