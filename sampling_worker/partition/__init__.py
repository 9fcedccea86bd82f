"""One partition as a state machine: tables, subscriptions and what they emit. Nothing here does I/O."""
