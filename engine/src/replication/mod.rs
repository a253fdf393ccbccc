//! Leaders and read-only followers, over TCP.
