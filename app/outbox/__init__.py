"""All that leaves the service: subscriptions, their messages, and the sender."""
