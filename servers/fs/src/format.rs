//! How the server stores a value: a version, a checksum, and the value in postcard.

use libtx::wire;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Covers plans, kept change sets, history and lists of hidden directories.
const VERSION: u32 = 1;

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = wire::encode(value);
    bytes.splice(..0, header(crc32c::crc32c(&bytes)));
    bytes
}

/// What comes before a value with this checksum.
pub fn header(checksum: u32) -> Vec<u8> {
    [VERSION.to_le_bytes(), checksum.to_le_bytes()].concat()
}

/// The error completes the sentence "it ...".
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    let (version, rest) = bytes.split_first_chunk().ok_or_else(damaged)?;
    let (checksum, body) = rest.split_first_chunk().ok_or_else(damaged)?;
    match u32::from_le_bytes(*version) {
        VERSION if u32::from_le_bytes(*checksum) == crc32c::crc32c(body) => {
            wire::decode(body).map_err(|_| damaged())
        }
        newer if is_newer(bytes) => {
            Err(format!("has format {newer}, and this txn reads only {VERSION}: use a newer txn"))
        }
        _ => Err(damaged()),
    }
}

/// As [`decode`], and a value that fails `is_sound` is damaged.
pub fn decode_sound<T: DeserializeOwned>(
    bytes: &[u8],
    is_sound: fn(&T) -> bool,
) -> Result<T, String> {
    Some(decode(bytes)?).filter(is_sound).ok_or_else(damaged)
}

fn damaged() -> String {
    "is damaged".into()
}

/// A later version must compute its checksum differently. So with one of ours, it is the number
/// that is damaged.
pub fn is_newer(bytes: &[u8]) -> bool {
    let is_ours = |(head, body): (&[u8; 8], _)| head[4..] == crc32c::crc32c(body).to_le_bytes();
    bytes.first_chunk().is_some_and(|version| u32::from_le_bytes(*version) > VERSION)
        && !bytes.split_first_chunk().is_some_and(is_ours)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_and_newer_versions_are_refused() {
        let mut bytes = encode(&"text");
        assert_eq!(decode::<String>(&bytes).as_deref(), Ok("text"));
        bytes[10] ^= 1;
        assert_eq!(decode::<String>(&bytes), Err("is damaged".into()));
        bytes[0] = 2;
        assert!(decode::<String>(&bytes).unwrap_err().contains("has format 2"));
        bytes[10] ^= 1;
        assert_eq!(decode::<String>(&bytes), Err("is damaged".into()));
    }
}
