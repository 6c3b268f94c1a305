//! The difference between two texts, as unified hunks.

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use similar::{Algorithm, DiffTag};

use super::printer::{Printer, Style};

const CONTEXT_LINES: usize = 3;
/// After this, the search settles for a patch that is correct but longer than it need be.
const PATIENCE: Duration = Duration::from_secs(2);

/// Lines that were replaced, and the lines that replace them.
struct Edit {
    old: Range<usize>,
    new: Range<usize>,
}

pub fn write(old: &[u8], new: &[u8], out: &mut Printer) -> io::Result<()> {
    // Only a line feed ends a line, whatever carriage returns there are.
    let [old, new] =
        [old, new].map(|text| text.split_inclusive(|&byte| byte == b'\n').collect::<Vec<_>>());
    let are_near = |one: &Edit, next: &Edit| next.old.start - one.old.end <= 2 * CONTEXT_LINES;
    for hunk in edits(&old, &new).chunk_by(are_near) {
        let (first, last) = (&hunk[0], &hunk[hunk.len() - 1]);
        let lead = first.old.start.min(CONTEXT_LINES);
        let trail = (old.len() - last.old.end).min(CONTEXT_LINES);
        let removed = span(first.old.start - lead..last.old.end + trail);
        let added = span(first.new.start - lead..last.new.end + trail);
        out.line(Style::Position, "", format!("@@ -{removed} +{added} @@").as_bytes())?;
        let mut shown = first.old.start - lead;
        for edit in hunk {
            write_lines(Style::Plain, " ", &old[shown..edit.old.start], out)?;
            write_lines(Style::Removed, "-", &old[edit.old.clone()], out)?;
            write_lines(Style::Added, "+", &new[edit.new.clone()], out)?;
            shown = edit.old.end;
        }
        write_lines(Style::Plain, " ", &old[shown..shown + trail], out)?;
    }
    Ok(())
}

fn edits(old: &[&[u8]], new: &[&[u8]]) -> Vec<Edit> {
    let deadline = Some(Instant::now() + PATIENCE);
    let (mut edits, mut old_line, mut new_line) = (Vec::new(), 0, 0);
    for step in similar::capture_diff_slices_deadline(Algorithm::Myers, old, new, deadline) {
        let old = old_line..old_line + step.old_range().len();
        let new = new_line..new_line + step.new_range().len();
        (old_line, new_line) = (old.end, new.end);
        if step.tag() != DiffTag::Equal {
            edits.push(Edit { old, new });
        }
    }
    edits
}

/// Lines count from 1, and an empty span is named by the line before it.
fn span(lines: Range<usize>) -> String {
    match lines.len() {
        0 => format!("{},0", lines.start),
        1 => lines.end.to_string(),
        length => format!("{},{length}", lines.start + 1),
    }
}

fn write_lines(style: Style, mark: &str, lines: &[&[u8]], out: &mut Printer) -> io::Result<()> {
    lines.iter().try_for_each(|line| match line.strip_suffix(b"\n") {
        Some(line) => out.line(style, mark, line),
        None => {
            out.line(style, mark, line)?;
            out.line(Style::Plain, "", b"\\ No newline at end of file")
        }
    })
}
