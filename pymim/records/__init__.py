"""What is stored on disk, and reading it back."""
