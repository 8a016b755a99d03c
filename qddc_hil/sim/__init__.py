"""Plants, the simulated rig, and virtual and emulated boards."""
