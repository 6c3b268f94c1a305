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

/// [`show`] for a path.
pub fn show_path(path: &Path) -> String {
    show(path.as_os_str().as_bytes())
}

/// A command line with stars for what follows `password=`, and for the password of a PostgreSQL URL.
#[doc(hidden)]
pub fn hide_passwords(line: &str) -> String {
    let lower = line.to_ascii_lowercase();
    let in_urls = ["postgres://", "postgresql://"].into_iter().flat_map(|scheme| {
        lower.match_indices(scheme).filter_map(|(at, scheme)| {
            let start = at + scheme.len();
            let word = line[start..].split(char::is_whitespace).next()?;
            let user = &word[..word.rfind('@')?];
            Some(start + user.find(':')? + 1..start + user.len())
        })
    });
    let assigned = lower.match_indices("password=").map(|(at, name)| {
        let start = at + name.len();
        start..start + value_length(&line[start..])
    });
    let mut secrets = Vec::from_iter(in_urls.chain(assigned));
    secrets.sort_by_key(|secret| secret.start);
    let (mut shown, mut done) = (String::new(), 0);
    for secret in secrets {
        if secret.start >= done {
            shown.extend([&line[done..secret.start], "***"]);
        }
        done = done.max(secret.end);
    }
    shown + &line[done..]
}

/// Up to the first space or `&` that is not between quotes.
fn value_length(text: &str) -> usize {
    let opener = text.trim_start_matches('\\').chars().next().filter(|it| "'\"".contains(*it));
    let quoted = opener
        .map_or(0, |quote| text.match_indices(quote).nth(1).map_or(text.len(), |(at, _)| at + 1));
    let ends = |character: char| character.is_whitespace() || character == '&';
    text[quoted..].find(ends).map_or(text.len(), |length| quoted + length)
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
    fn passwords_are_hidden_in_each_form_that_libpq_takes() {
        for (line, shown) in [
            ("psql postgres://u:a@b/c@h:5/d -c x", "psql postgres://u:***@h:5/d -c x"),
            ("'postgresql://h:5/d?password=é&user=u'", "'postgresql://h:5/d?password=***&user=u'"),
            (
                "PGPASSWORD='a b' psql \"password=\\'c d\\'\" x",
                "PGPASSWORD=*** psql \"password=*** x",
            ),
            ("postgres://u@h:5/d http://h:80/a@b", "postgres://u@h:5/d http://h:80/a@b"),
        ] {
            assert_eq!(hide_passwords(line), shown);
        }
    }

    #[test]
    fn only_printable_text_is_left_alone() {
        assert_eq!(show("é a.txt".as_bytes()), "é a.txt");
        assert_eq!(show(b"a\nb\x1b[2J\xff\\"), r"a\nb\x1b[2J\xff\\");
        assert_eq!(show("\u{9b}\u{202e}".as_bytes()), r"\xc2\x9b\xe2\x80\xae");
    }
}
