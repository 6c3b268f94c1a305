//! The task master.
