"""The table of a plan: its rows, its footnotes, and its Word and RTF files."""
