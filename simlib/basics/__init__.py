"""What every layer uses: checks of arguments, size limits, files, progress and Ctrl-C."""
