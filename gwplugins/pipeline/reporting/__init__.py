"""What a finished run shows: its summary file, its report and the terminal's tables."""
