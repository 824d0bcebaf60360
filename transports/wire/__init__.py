"""Messages as bytes on a stream."""
