"""How the state moves between frames, and what stands for the frames that have passed."""
