"""The design methods, one file each, and the check on the closed loop that they share."""
