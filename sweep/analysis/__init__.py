"""The control algorithms: verdicts, designs, the radius and refinement."""
