"""What users bring: boxes, flows, sections and plain Python maps, and the checks on them."""
