"""What users pass, checked and converted: values, settings, keys and functions."""
