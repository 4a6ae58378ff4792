"""Option checks, machine limits and task running, shared by every other package."""
