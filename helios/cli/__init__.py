"""The `helios` command, with a file for each group of subcommands."""
