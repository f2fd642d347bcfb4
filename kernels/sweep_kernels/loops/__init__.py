"""A plant, its interconnection with a controller, and the equations of the closed loop."""
