//! The transaction manager.
