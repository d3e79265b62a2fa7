"""From a controller's commands to the actions that are applied, and the news of them back."""
