"""`periodic_points` of a map and `periodic_orbits` of a flow."""
