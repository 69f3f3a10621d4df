"""Monthly climate emulation: one store of scenarios, months and members."""
