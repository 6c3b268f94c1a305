//! What `txn run` knows about an error that its source does not.

use std::fs;

use libtx::text::show_path;
use libtx::{Error, Failure, FailureKind, Refusal};

pub fn explain(error: Error) -> Error {
    match error {
        // Once commit has been asked for, a crash gives an outcome or `InDoubt` instead of these.
        Error::Disconnected
        | Error::Refused(
            Refusal::ServerDied(_) | Refusal::TooLate(_) | Refusal::NotParticipant(_),
        ) => Failure::fault(format!("{error}\nnothing was committed: run it again")).into(),
        Error::Failed(Failure { kind: FailureKind::Conflict, mut message }) => {
            if let Some((stream, path)) = own_stream_in(&message) {
                message += &format!(
                    "\n{path} is txn's own {stream}, which is written outside the transaction: \
                     redirect it to a file outside the volume"
                );
            }
            Failure::conflict(message).into()
        }
        error => error,
    }
}

/// The output stream whose file `message` names, and that name.
fn own_stream_in(message: &str) -> Option<(&'static str, String)> {
    [(1, "standard output"), (2, "standard error")].into_iter().find_map(|(fd, stream)| {
        let path = show_path(&fs::read_link(format!("/proc/self/fd/{fd}")).ok()?);
        let named = |line: &str| format!(" {line} ").contains(&format!(" {path} "));
        message.lines().any(named).then_some((stream, path))
    })
}
