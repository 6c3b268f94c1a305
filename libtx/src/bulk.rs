//! Values too large for a message travel in a memory file, whose descriptor goes with it.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};

use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Failure, Pending, Request, Result, wire};

pub fn pack(bytes: &[u8]) -> Result<OwnedFd> {
    let doing = "cannot store a large message";
    let mut file =
        File::from(memfd_create("txn", MFdFlags::MFD_CLOEXEC).map_err(Error::io(doing))?);
    file.write_all(bytes).map_err(Error::io(doing))?;
    Ok(file.into())
}

/// The bytes of the one memory file in `descriptors`.
pub fn unpack(descriptors: Vec<OwnedFd>) -> Result<Vec<u8>> {
    let doing = "cannot read a large message";
    let [descriptor] = <[OwnedFd; 1]>::try_from(descriptors)
        .map_err(|_| Error::Malformed("its contents are missing".into()))?;
    let mut file = File::from(descriptor);
    let length = file.metadata().map_err(Error::io(doing))?.len();
    let mut bytes = Vec::new();
    file.rewind().map_err(Error::io(doing))?;
    file.take(length).read_to_end(&mut bytes).map_err(Error::io(doing))?;
    Ok(bytes)
}

/// Answers with a value of any size, for [`wait`].
pub fn respond<T: Serialize>(request: Request, response: Result<T, Failure>) {
    match response.and_then(|value| Ok(pack(&wire::encode(&value))?)) {
        Ok(file) => request.respond_with(Ok(()), &[file.as_fd()]),
        Err(failure) => request.fail(failure),
    }
}

/// Waits for a value that the server sent with [`respond`].
pub fn wait<T: DeserializeOwned>(pending: Pending<()>) -> Result<T> {
    wire::decode(&unpack(pending.wait_with_descriptors()?.1)?)
}
