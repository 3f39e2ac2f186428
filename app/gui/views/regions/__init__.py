"""Drawing, editing and showing regions."""
