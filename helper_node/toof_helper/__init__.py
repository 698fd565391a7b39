"""A helper: a FIFO queue, a private preference model, background load and injections."""
