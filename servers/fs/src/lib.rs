//! The transactional file server.
