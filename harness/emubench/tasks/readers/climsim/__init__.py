"""ClimSim: the physics of a column of a multi-scale climate model."""
