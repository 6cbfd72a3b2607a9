"""Reading and checking input. Nothing past this package checks it again."""
