"""A whole job: its plan, its groups of planes, and where they are written."""
