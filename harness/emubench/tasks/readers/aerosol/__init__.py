"""Aerosol optics, generated from Mie theory."""
