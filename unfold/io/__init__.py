"""From files, arrays and typed text to checked arrays and settings, and back."""
