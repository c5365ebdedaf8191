"""The process and its machine: launchers, libraries, signals and child processes."""
