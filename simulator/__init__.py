"""Plants that answer on a wire like the real rigs, faults included."""
