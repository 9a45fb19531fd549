"""What can be computed without simulating: the rate-function bound, the floor and the region."""
