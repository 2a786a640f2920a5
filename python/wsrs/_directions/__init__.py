"""Facets of the sky, and the gains that each has."""
