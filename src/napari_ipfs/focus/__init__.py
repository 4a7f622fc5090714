"""Arrays in, numbers out. Knows no hardware, file or clock."""
