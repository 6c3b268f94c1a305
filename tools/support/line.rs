//! One end of the socket to a child that makes a transaction's mounts.

use std::os::fd::{AsFd, OwnedFd};

use libtx::{Error, Failure, Result, socket, wire};
use nix::errno::Errno;
use serde::Serialize;
use serde::de::DeserializeOwned;
use txn_taskmaster::denial;

pub struct Line(pub OwnedFd);

impl Line {
    /// For messages that are lost only if the other side has died, which shows in other ways.
    pub fn post<T: Serialize>(&self, message: Result<T, Failure>) {
        self.send(message, &[]).ok();
    }

    pub fn send<T: Serialize>(
        &self,
        message: Result<T, Failure>,
        descriptors: &[OwnedFd],
    ) -> Result<()> {
        let descriptors: Vec<_> = descriptors.iter().map(AsFd::as_fd).collect();
        let sent = socket::send(self.0.as_fd(), &wire::encode(&message), &descriptors);
        sent.map_err(Error::io("cannot hand over the transaction's mounts"))
    }

    pub fn receive<T: DeserializeOwned>(&self) -> Result<(T, Vec<OwnedFd>)> {
        let mut buffer = Vec::new();
        let received = socket::next_length(self.0.as_fd()).and_then(|length| {
            buffer.resize(length, 0);
            socket::receive(self.0.as_fd(), &mut buffer)
        });
        match received {
            Ok((0, _)) | Err(Errno::ECONNRESET) => {
                let cause = denial::sudden_death();
                let message = format!("the command's process was killed before it started{cause}");
                Err(Failure::fault(message).into())
            }
            Ok((length, descriptors)) => {
                Ok((wire::decode::<Result<T, Failure>>(&buffer[..length])??, descriptors))
            }
            Err(errno) => Err(Error::io("cannot take over the transaction's mounts")(errno)),
        }
    }
}
