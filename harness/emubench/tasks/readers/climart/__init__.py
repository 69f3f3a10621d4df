"""ClimART: radiative transfer through atmospheric columns."""
