"""The `elvjax` command."""
