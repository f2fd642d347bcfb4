"""What the user describes: expressions, files, plants, controllers, samples and the study file."""
