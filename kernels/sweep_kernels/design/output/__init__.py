"""Pole placement by static output feedback, u = K y. Belozyorov (2017)."""
