"""A scene and a prior in, a plan out."""
