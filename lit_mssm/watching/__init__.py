"""Series as they arrive: alarms, changes of cluster, and the state of a nightly job."""
