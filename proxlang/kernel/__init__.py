"""The backend-neutral kernel form: what is read, computed and written at one point of a grid."""
