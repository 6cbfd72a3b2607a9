"""Evidence that pymim is right: simulation studies and the validation dossier."""
