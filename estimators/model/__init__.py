"""From a plant's equations to graphs: integrators, process noise, linearisation."""
