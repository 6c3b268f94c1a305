//! Showing names to people. A name is any bytes, and must not be able to steer a terminal.

use std::fmt::{Display, Write};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// `bytes` as text, with backslashes doubled and `\n`, `\t` or `\xNN` for all that is not
/// printable UTF-8. Different inputs give different results.
pub fn show(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => text.push_str("\\\\"),
                '\n' => text.push_str("\\n"),
                '\t' => text.push_str("\\t"),
                _ if steers(character) => {
                    push_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(character),
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

pub fn show_path(path: &Path) -> String {
    show(path.as_os_str().as_bytes())
}

/// Writes a line to standard error, which for a server is the node's log. That disk may be full, on
/// which `eprintln!` would panic.
pub fn report(server: &str, trouble: impl Display) {
    io::Write::write_all(&mut io::stderr(), format!("{server}: {trouble}\n").as_bytes()).ok();
}

/// Control characters, and those that break lines or reverse the direction of text.
fn steers(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn push_hex(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        write!(text, "\\x{byte:02x}").expect("a string takes any write");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_printable_text_is_left_alone() {
        assert_eq!(show("é a.txt".as_bytes()), "é a.txt");
        assert_eq!(show(b"a\nb\x1b[2J\xff\\"), r"a\nb\x1b[2J\xff\\");
        assert_eq!(show("\u{9b}\u{202e}".as_bytes()), r"\xc2\x9b\xe2\x80\xae");
    }
}
