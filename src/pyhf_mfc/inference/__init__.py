"""From a model and the user's options to a result, by toys, asymptotics or enumeration."""
