"""One folder for each thing that a user does. docs/architecture.md tells what goes into one."""
