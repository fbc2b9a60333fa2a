"""What the engine asks of a stage and a camera, and how their drivers are found."""
