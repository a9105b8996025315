"""What can be set (`schema.py`), and how a file and flags become `Settings` (`file.py`)."""

from microfuge.core.settings.schema import Settings

__all__ = ["Settings"]
