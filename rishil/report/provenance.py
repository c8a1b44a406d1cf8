"""What was measured, when and with what, in words."""

UNCHECKED = (
    "geometry unchecked: wrong wiring, pitch or station position can move a fix unnoticed; "
    "run `rishil calibrate` at known positions, and use the scene that it writes"
)
