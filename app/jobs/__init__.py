"""Long work: the queue, and the worker that runs it."""
