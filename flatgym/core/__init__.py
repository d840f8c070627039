"""What every other folder uses: errors, checks of users' values, numba's decorators, and files."""
