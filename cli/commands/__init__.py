"""The commands, a module to a topic. Each declares its own on `app = Commands()`."""
