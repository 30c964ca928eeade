"""Messages, random numbers, parallel work and figures."""
