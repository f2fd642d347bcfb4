"""What the user describes: parameters, plant, controller, samples, the closed loop and the study."""
