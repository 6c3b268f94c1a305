//! Git's binary patch: contents deflated with zlib, in lines of base 85.

use std::io::{self, BufReader, Read};

use flate2::Compression;
use flate2::read::ZlibEncoder;

use super::printer::{Printer, Style};

const DIGITS: &[u8; 85] =
    b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~";
/// A line starts with the letter for how many bytes it holds, from 1 to 52.
const LENGTHS: &[u8; 52] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// Writes a block that holds all `size` bytes of `contents`.
pub fn write_literal(contents: impl Read, size: u64, out: &mut Printer) -> io::Result<()> {
    out.line(Style::Plain, "literal ", size.to_string().as_bytes())?;
    let mut deflated = BufReader::new(ZlibEncoder::new(contents, Compression::fast()));
    let mut bytes = Vec::new();
    while deflated.by_ref().take(LENGTHS.len() as u64).read_to_end(&mut bytes)? > 0 {
        out.line(Style::Plain, "", &encode(&bytes))?;
        bytes.clear();
    }
    out.line(Style::Plain, "", b"")
}

fn encode(bytes: &[u8]) -> Vec<u8> {
    let mut line = vec![LENGTHS[bytes.len() - 1]];
    for group in bytes.chunks(4) {
        let mut padded = [0; 4];
        padded[..group.len()].copy_from_slice(group);
        let value = u32::from_be_bytes(padded);
        line.extend((0..5).rev().map(|place| DIGITS[(value / 85_u32.pow(place) % 85) as usize]));
    }
    line
}
