"""The qddc command. It parses and prints, and imports the rest only when a command runs."""
