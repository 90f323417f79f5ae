"""The membership protocol under a seeded scheduler, without sockets, threads or a clock. A seed replays exactly."""
