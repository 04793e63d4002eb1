"""Ways to solve a program."""
