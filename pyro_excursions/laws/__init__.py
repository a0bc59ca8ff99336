"""The law of each interval given its past: a diffusion's, and the wrappers that change one."""
