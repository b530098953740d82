"""The terms of a correction. Each is one class that proposes its forms, applies itself and is stored as it is."""
