"""PET channels: from a scanner's files to an operator that lies rightly in the patient's space."""
