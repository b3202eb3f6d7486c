"""What every layer needs: argument checks, limits, signals, random numbers and statuses."""
