"""Sensors, actuators, and the logarithmic quantizer."""
