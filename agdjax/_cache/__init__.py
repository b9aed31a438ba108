"""The compile cache: one compiled solve for each distinct computation."""
