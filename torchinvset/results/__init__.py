"""The base class of all results, the point cloud `Result`, and the loading of saved results."""
