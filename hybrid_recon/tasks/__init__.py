"""What users ask for: one file for each verb."""
