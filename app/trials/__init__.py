"""The conduct of a trial: enroll, record, import, look and unblind."""
