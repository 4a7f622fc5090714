"""What the user asks for: settings, presets and readers of their files."""
