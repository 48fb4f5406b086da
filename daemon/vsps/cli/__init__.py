"""Commands and terminal output. Commands import their work lazily, to keep `--help` quick."""
