"""What is known or assumed of a plant."""
