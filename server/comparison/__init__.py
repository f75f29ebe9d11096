"""Whether the sites mean the same by their data: by their names, and by their numbers."""
