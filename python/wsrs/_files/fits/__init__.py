"""FITS images, and the walk through any FITS file."""
