//! Values too large for a message travel in a memory file, whose descriptor goes with it.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;

use rustix::fs::{MemfdFlags, SealFlags, SeekFrom, fcntl_add_seals, fcntl_get_seals, memfd_create};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Failure, Pending, Request, Result, wire};

const READING: &str = "cannot read a large message";
const FROZEN: SealFlags = SealFlags::WRITE.union(SealFlags::GROW).union(SealFlags::SHRINK);

pub fn pack(bytes: &[u8]) -> Result<OwnedFd> {
    let store = || {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let mut file = File::from(memfd_create("txn", flags)?);
        file.write_all(bytes)?;
        fcntl_add_seals(&file, FROZEN)?;
        io::Result::Ok(file.into())
    };
    store().map_err(Error::io("cannot store a large message"))
}

/// A memory file that has come from [`pack`].
#[doc(hidden)]
pub struct Packed {
    pub file: File,
    pub length: usize,
}

impl Packed {
    /// Takes the one file in `descriptors`. Any other kind could keep the reader waiting, or cost it
    /// memory that cost the sender nothing.
    pub fn open(descriptors: Vec<OwnedFd>) -> Result<Self> {
        let [descriptor] = <[OwnedFd; 1]>::try_from(descriptors)
            .map_err(|_| Error::Malformed("its contents must come as one descriptor".into()))?;
        if !fcntl_get_seals(&descriptor).is_ok_and(|seals| seals.contains(FROZEN)) {
            return Err(Error::Malformed("its contents are not in a sealed memory file".into()));
        }
        let file = File::from(descriptor);
        let length = file.metadata().map_err(Error::io(READING))?.len();
        if length > 0 && rustix::fs::seek(&file, SeekFrom::Hole(0)) != Ok(length) {
            return Err(Error::Malformed("its contents have holes".into()));
        }
        Ok(Self { file, length: usize::try_from(length).unwrap_or(usize::MAX) })
    }
}

/// The bytes of the one memory file in `descriptors`, which must come from [`pack`].
pub fn unpack(descriptors: Vec<OwnedFd>) -> Result<Vec<u8>> {
    let Packed { file, length } = Packed::open(descriptors)?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(length).map_err(|_| Error::io(READING)(ErrorKind::OutOfMemory))?;
    bytes.resize(length, 0);
    file.read_exact_at(&mut bytes, 0).map_err(Error::io(READING))?;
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
