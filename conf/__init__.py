"""Hydra's config files, shipped as the package `cramtorch.conf`."""
