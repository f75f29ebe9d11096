"""Who belongs: the certificate authority, the list of members, and enrolment."""
