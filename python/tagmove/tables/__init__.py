"""Any file or DataFrame to a checked table: encodings, headers, numbers, dates. Nothing here knows tagging."""
