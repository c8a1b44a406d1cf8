"""Monte Carlo studies: cases, their trials in the simulated world, and what the trials add up to."""
