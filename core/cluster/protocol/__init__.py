"""What clients and replicas share: messages, events, effects, calls and object types."""
