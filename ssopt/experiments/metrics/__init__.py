"""What is measured in each run, and its statistics over seeds."""
