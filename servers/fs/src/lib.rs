//! The transactional file server.

use std::path::Path;
use std::sync::Arc;

use libtx::services::fs::NAME;
use libtx::{Class, Connection, Failure, Request, Service};

struct Server;

impl Service for Server {
    fn request(&self, request: Request) {
        request.fail(Failure::fault("the file server serves no views yet"));
    }
}

pub fn run(connection: &Connection, _home: &Path) -> libtx::Result<()> {
    connection.register(NAME, Class::TwoPhase)?;
    libtx::serve(connection, Arc::new(Server))
}
