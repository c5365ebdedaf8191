"""`python -m physarum_fem` is the `physarum` command."""

from physarum_fem.cli.main import main

main()
