"""The `vdelta` command. Each subcommand is a module with `run(args)`, imported when chosen."""
