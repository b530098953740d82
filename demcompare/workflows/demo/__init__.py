"""Generated inputs whose faults are known. It builds on the workflows that it shows."""
