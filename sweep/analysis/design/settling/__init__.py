"""What float64 leaves in doubt about a design is settled here, exactly, on the plant and the gain as given."""
