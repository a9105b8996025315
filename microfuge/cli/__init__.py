"""The `microfuge` command. `main.py` says which module has each subcommand."""
