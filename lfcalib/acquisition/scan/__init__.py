"""Recording, proving and finishing one depth."""
