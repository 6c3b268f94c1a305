//! Small files of the node's servers. Each is a 32-bit version, a CRC-32C of the rest, and a postcard value.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::text::show_path;
use crate::{Error, Failure, durable, wire};

const VERSION: u32 = 1;

/// `None` if there is no such file. `remedy` is for a damaged one.
pub fn read<T: DeserializeOwned>(path: &Path, remedy: &str) -> Result<Option<T>, Failure> {
    let shown = show_path(path);
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes.map_err(Error::io(format!("cannot read {shown}")))?,
    };
    let damaged = || Failure::fault(format!("{shown} is damaged: {remedy}"));
    let (version, rest) = bytes.split_first_chunk().ok_or_else(damaged)?;
    let (checksum, fields) = rest.split_first_chunk().ok_or_else(damaged)?;
    match u32::from_le_bytes(*version) {
        VERSION if u32::from_le_bytes(*checksum) == crc32c::crc32c(fields) => {
            wire::decode(fields).map(Some).map_err(|_| damaged())
        }
        0 | VERSION => Err(damaged()),
        newer => Err(Failure::fault(format!(
            "{shown} has format {newer}, and this txn reads {VERSION}: upgrade txn"
        ))),
    }
}

/// Replaces the file whole, and returns when it is on disk.
pub fn write(directory: &Path, name: &str, value: &impl Serialize) -> Result<(), Failure> {
    let (fields, draft) = (wire::encode(value), directory.join(format!("{name}.draft")));
    let replace = || {
        durable::make_directory(directory)?;
        let mut options = OpenOptions::new();
        let mut file = options.write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(&[VERSION.to_le_bytes(), crc32c::crc32c(&fields).to_le_bytes()].concat())?;
        file.write_all(&fields)?;
        file.sync_all()?;
        fs::rename(&draft, directory.join(name))?;
        File::open(directory)?.sync_all()
    };
    let replaced: io::Result<()> = replace().inspect_err(|_| drop(fs::remove_file(&draft)));
    Ok(replaced.map_err(Error::io(format!("cannot write to {}", show_path(directory))))?)
}
