"""Files in and out. Units, signs and bus numbers are converted here and nowhere else."""
