"""The outer loops: step sizes, methods, certificates, stopping and the result."""
