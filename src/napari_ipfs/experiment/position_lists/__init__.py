"""One reader for each program that saves positions."""
