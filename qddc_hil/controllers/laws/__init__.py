"""What a controller does. Each kind of law is one file."""
