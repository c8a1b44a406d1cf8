"""From samples at known positions to what the bench really is. `measure.measure_surface` is the way in."""
