"""Case files, made into problems and run."""
