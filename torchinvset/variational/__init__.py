"""The method of Junge and Kevrekidis: a point cloud, its energies, and `minimize`."""
