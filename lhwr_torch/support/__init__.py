"""What every layer uses: messages, ids, progress, threads and processes, and output that appears whole."""
