"""Networks from files, and back: one module or folder for each format."""
