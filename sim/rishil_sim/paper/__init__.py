"""The result figures of Rahal et al. (2022), computed again and laid over the published values."""
