"""Taking the source anywhere in the field, and comparing its frames with a finished depth of H."""
