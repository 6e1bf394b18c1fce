"""What each job finds, as typed objects, and the one place where they become JSON."""
