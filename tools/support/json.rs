//! JSON that keeps every byte of a name, and is safe to show on a terminal.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

use serde_json::Value;

use super::output::steers;

/// A string if `name` is UTF-8, and otherwise an array of its bytes.
pub fn name(name: &OsStr) -> Value {
    name.to_str().map_or_else(|| name.as_bytes().into(), Value::from)
}

/// One line. JSON itself has only the first 32 control characters escaped.
pub fn render(value: &Value) -> String {
    let mut line = String::new();
    for character in value.to_string().chars() {
        match steers(character) {
            true => write!(line, "\\u{:04x}", u32::from(character)).expect("a string takes it"),
            false => line.push(character),
        }
    }
    line + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_is_not_text_becomes_its_bytes() {
        assert_eq!(render(&name(OsStr::from_bytes(b"/c\xff"))), "[47,99,255]\n");
    }

    #[test]
    fn text_survives_with_nothing_raw_that_steers_a_terminal() {
        let text = "é\"\\\n\x1b\x7f\u{9b}\u{202e}";
        let line = render(&name(text.as_ref()));
        assert_eq!(line.trim_end(), r#""é\"\\\n\u001b\u007f\u009b\u202e""#);
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), text);
    }
}
