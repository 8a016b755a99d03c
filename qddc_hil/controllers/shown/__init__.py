"""What is shown of a controller: its certificate in words, its warnings, and its runs."""
