"""What it takes to be a process: a role's options, sockets and work loop, and the supervisor of `helios serve`."""
