"""Keep a long microscope time-lapse in focus by following a pen mark."""
