"""The index study: its arms, outcomes and usable rows."""
