"""Cotton–Schwab CLEAN, on one scale or several, for one plane or joined ones."""
