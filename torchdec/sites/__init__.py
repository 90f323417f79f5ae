"""Jobs whose ranks connect by themselves: keys, sockets, start-up, and going on without a site that is lost."""
