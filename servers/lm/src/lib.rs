//! The log manager.
