"""The control law, its certificate, its file and its C export."""
