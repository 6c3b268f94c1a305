//! The lines of a patch: exact for a program, and coloured and harmless for a terminal.

use std::env;
use std::io::{self, BufWriter, Write};

use libtx::text::show;

use crate::support::output::tame;

#[derive(Clone, Copy)]
pub enum Style {
    Plain,
    Header,
    Position,
    Removed,
    Added,
}

pub struct Printer<'a> {
    stream: BufWriter<&'a mut dyn Write>,
    for_terminal: bool,
    coloured: bool,
    /// What comes before each path.
    pub place: String,
}

impl<'a> Printer<'a> {
    pub fn new(stream: &'a mut dyn Write, for_terminal: bool, place: &str) -> Self {
        let place = if place.is_empty() { String::new() } else { format!("{place}/") };
        let declined = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || env::var_os("TERM").is_some_and(|terminal| terminal == "dumb");
        Self { stream: BufWriter::new(stream), for_terminal, coloured: !declined, place }
    }

    pub fn is_for_terminal(&self) -> bool {
        self.for_terminal
    }

    pub fn line(&mut self, style: Style, mark: &str, text: &[u8]) -> io::Result<()> {
        if !self.for_terminal {
            return [mark.as_bytes(), text, b"\n"]
                .iter()
                .try_for_each(|part| self.stream.write_all(part));
        }
        let colour = match style {
            Style::Plain => None,
            Style::Header => Some(1),
            Style::Position => Some(36),
            Style::Removed => Some(31),
            Style::Added => Some(32),
        };
        match colour.filter(|_| self.coloured) {
            Some(colour) => writeln!(self.stream, "\x1b[{colour}m{mark}{}\x1b[m", harmless(text)),
            None => writeln!(self.stream, "{mark}{}", harmless(text)),
        }
    }

    /// Prints a patch that was made for a program.
    pub fn copy(&mut self, patch: &[u8]) -> io::Result<()> {
        let mut is_in_hunk = false;
        for line in patch.split_inclusive(|&byte| byte == b'\n') {
            is_in_hunk = line.starts_with(b"@@") || (is_in_hunk && !line.starts_with(b"diff "));
            let style = match line[0] {
                _ if !is_in_hunk => Style::Header,
                b'@' => Style::Position,
                b'-' => Style::Removed,
                b'+' => Style::Added,
                _ => Style::Plain,
            };
            self.line(style, "", line.strip_suffix(b"\n").unwrap_or(line))?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

/// Escapes all that could steer a terminal, except tabs.
fn harmless(text: &[u8]) -> String {
    let chunks = text.utf8_chunks().map(|chunk| {
        chunk.valid().split('\t').map(tame).collect::<Vec<_>>().join("\t") + &show(chunk.invalid())
    });
    chunks.collect()
}
