"""Calibration: measure how a bench differs from its scene, from a receiver at a few positions.

strategy.py    what to play: `timing.py` measures the receiver's lag, and random profiles follow at each position
visits.py      from each position's slots, whether devices or a file gave them, to the result
survey.py      a steady stretch of those slots, freed of the oscillators' phase (`phase.py`) and of echoes (`delay.py`)
completion.py  coherent samples from those of a receiver that shares no clock, or reads only power
surface.py     the fit of one surface (`fit.py` holds its unknowns), which goes through these steps:
    mistakes.py    the wirings and the usual mistakes that could explain the samples
    causes.py      what could be wrong with the tape measure's figures, each as a prior on the pose
    pose.py        the joint fit of the pose, the delay and the positions, under the likeliest of those causes
    states.py      the states' responses and the stuck elements
    gains.py       a complex gain for each element, and the coupling between neighbours
    validation.py  the error at positions left out of the fit, and the tolerances that follow from it
findings.py    the new scene; `changes.py` puts each finding in words, and `checks.py` decides on warnings and trust
"""
