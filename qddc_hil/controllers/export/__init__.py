"""Controllers as C and as sketches, and the firmware of a device."""
