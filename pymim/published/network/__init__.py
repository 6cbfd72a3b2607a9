"""Networks of studies: reading them, their structure, and their model."""
