//! Writing to the user: listings on stdout, and everything else on stderr.

use std::io::{self, ErrorKind, Write};
use std::time::SystemTime;

use jiff::ZonedDateTime;
use libtx::{Error, Result, text};
use serde_json::Value;

use super::json;

#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

/// Writes each line of `message` to stderr, after the program's name.
pub fn say(message: &str) {
    print_to_stderr(&lines(message));
}

/// What [`say`] writes.
pub fn lines(message: &str) -> String {
    message
        .lines()
        .filter(|line| !line.is_empty())
        .map(|line| format!("txn: {}\n", tame(line)))
        .collect()
}

pub fn print_to_stderr(text: &str) {
    // There is nowhere to report this failure, and the exit code must still tell the outcome.
    io::stderr().write_all(text.as_bytes()).ok();
}

/// Writes to stdout, and returns the exit code for success. A reader may stop when it likes.
pub fn print(text: impl AsRef<[u8]>) -> Result<u8> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Error::io("cannot write to standard output")(error))
        }
        _ => Ok(0),
    }
}

pub fn print_json(value: impl Into<Value>) -> Result<u8> {
    print(json::render(&value.into()))
}

pub fn local_time(time: SystemTime) -> String {
    ZonedDateTime::try_from(time).map_or("-".into(), |time| time.strftime("%F %T").to_string())
}

pub fn print_table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Result<u8> {
    print(table(&rows.into_iter().collect::<Vec<_>>()))
}

/// Aligns `rows`, which all have the same number of cells.
pub fn table<Row: AsRef<[String]>>(rows: &[Row]) -> String {
    let last = rows.first().map_or(0, |row| row.as_ref().len() - 1);
    let widest = |column: usize| rows.iter().map(|row| row.as_ref()[column].chars().count()).max();
    let widths: Vec<usize> = (0..last).filter_map(widest).collect();
    let line = |row: &[String]| {
        let cells = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  "));
        tame(&(cells.collect::<String>() + &row[last])) + "\n"
    };
    rows.iter().map(|row| line(row.as_ref())).collect()
}

/// Whether `character` could steer a terminal.
pub fn steers(character: char) -> bool {
    let mut bytes = [0; 4];
    let plain = character.encode_utf8(&mut bytes);
    !matches!(character, ' '..='~') && text::show(plain.as_bytes()) != *plain
}

/// Escapes what could steer a terminal, and leaves alone what is escaped already.
pub fn tame(line: &str) -> String {
    let mut tamed = String::with_capacity(line.len());
    for character in line.chars() {
        match steers(character) {
            true => tamed += &text::show(character.to_string().as_bytes()),
            false => tamed.push(character),
        }
    }
    tamed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_aligned_and_cannot_steer_a_terminal() {
        let rows = [["ID", "COMMAND"], ["1234", "é\x1b[2J\\n "]].map(|row| row.map(String::from));
        assert_eq!(table(&rows), "ID    COMMAND\n1234  é\\x1b[2J\\n \n");
    }
}
