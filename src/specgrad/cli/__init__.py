"""The ``specgrad`` command."""
