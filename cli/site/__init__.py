"""The commands with which a site sets its terms and checks what it has spent."""
