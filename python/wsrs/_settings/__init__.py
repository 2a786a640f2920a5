"""What the user chose, checked and converted once, before any file is read."""
