"""Questions about the dynamics on the invariant set, with a file or a folder for each."""
