//! One file's part of a patch: git's extended header, and then its hunks or its binary data.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use libc::{S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, S_IXUSR};
use libtx::Result;
use libtx::services::fs::{Inspected, Side};
use sha1_smol::Sha1;

use super::omissions::{Omission, Omissions, is_reserved};
use super::pairs::Pair;
use super::printer::{Printer, Style};
use super::{Trees, binary, cannot_write, hunks};
use crate::support::output::steers;

/// `git apply` holds files and patches in memory, and takes no patch of this size.
const MAX_FILE_BYTES: u64 = libtx::services::fs::Inspected::MAX_BYTES;
/// Comparing by lines takes memory, so a file beyond either limit is treated as binary.
const MAX_TEXT_BYTES: u64 = 32 << 20;
const MAX_TEXT_LINES: usize = 1 << 20;

/// One side of a pair: a file or a symbolic link.
struct Version<'a> {
    path: &'a Path,
    mode: u32,
    size: u64,
    contents: File,
}

pub fn write(
    trees: &Trees,
    pair: &Pair,
    printer: &mut Printer,
    omissions: &mut Omissions,
) -> Result<()> {
    let old = Version::find(trees, pair.old.as_deref(), Side::Before, omissions)?;
    let new = Version::find(trees, pair.new.as_deref(), Side::After, omissions)?;
    let (old, new) = (old.as_ref(), new.as_ref());
    if let Some(huge) = [new, old].into_iter().flatten().find(|side| side.size > MAX_FILE_BYTES)
        && (pair.written || old.is_none() || new.is_none())
    {
        omissions.note(Omission::TooLarge, huge.path);
        return Ok(());
    }
    let is_untouched = !pair.written && pair.old == pair.new;
    if let Some(new) = new
        && (new.has_modes_beyond_git(old)
            || (is_untouched && old.is_some_and(|old| old.mode == new.mode)))
    {
        omissions.note(Omission::Attributes, new.path);
    }
    match (old, new) {
        (Some(was), Some(is)) if was.is_link() != is.is_link() => {
            write_file(old, None, printer).and_then(|()| write_file(None, new, printer))
        }
        _ => write_file(old, new, printer),
    }
    .map_err(cannot_write)
}

fn write_file(old: Option<&Version>, new: Option<&Version>, out: &mut Printer) -> io::Result<()> {
    let (Some(from), Some(to)) = (old.or(new), new.or(old)) else { return Ok(()) };
    // Files this large get here only if they were not written.
    let ids = if to.size > MAX_FILE_BYTES { None } else { Some((id(old)?, id(new)?)) };
    let differ = ids.as_ref().is_some_and(|(old, new)| old != new);
    let (old_mode, new_mode) = (from.git_mode(), to.git_mode());
    if !differ && old_mode == new_mode && from.path == to.path {
        return Ok(());
    }
    let place = out.place.clone();
    let quote = |side: &str, path| quote(&format!("{side}{place}"), path);
    let (a, b) = (quote("a/", from.path), quote("b/", to.path));
    let mut header = vec![format!("diff --git {a} {b}")];
    let mut index_mode = String::new();
    match (old, new) {
        (None, _) => header.push(format!("new file mode {new_mode:o}")),
        (_, None) => header.push(format!("deleted file mode {old_mode:o}")),
        _ if old_mode == new_mode => index_mode = format!(" {new_mode:o}"),
        _ => header.extend([format!("old mode {old_mode:o}"), format!("new mode {new_mode:o}")]),
    }
    if from.path != to.path {
        header.extend((!differ).then(|| "similarity index 100%".into()));
        header.push(format!("rename from {}", quote("", from.path)));
        header.push(format!("rename to {}", quote("", to.path)));
    }
    // Only by its mode does git learn that a link is moving out of the way of a directory.
    if let Some((old_id, new_id)) = ids.filter(|_| differ || from.is_link()) {
        header.push(format!("index {old_id}..{new_id}{index_mode}"));
    }
    header.iter().try_for_each(|line| out.line(Style::Header, "", line.as_bytes()))?;
    if !differ || (from.size == 0 && to.size == 0) {
        return Ok(());
    }

    let (a, b) = (old.map_or("/dev/null", |_| &a), new.map_or("/dev/null", |_| &b));
    if let (Some(old), Some(new)) = (text(old)?, text(new)?) {
        for (mark, name) in [("--- ", a), ("+++ ", b)] {
            // The tab tells other programs where a name with spaces ends.
            let end = if name.contains(' ') { "\t" } else { "" };
            out.line(Style::Header, mark, format!("{name}{end}").as_bytes())?;
        }
        return hunks::write(&old, &new, out);
    }
    if out.is_for_terminal() {
        let [old, new] = [old, new].map(|side| side.map_or(0, |side| side.size));
        let line = format!("Binary files {a} ({old} bytes) and {b} ({new} bytes) differ");
        return out.line(Style::Plain, "", line.as_bytes());
    }
    out.line(Style::Plain, "", b"GIT binary patch")?;
    // The second block is for applying the patch in reverse.
    [new, old].into_iter().try_for_each(|side| match side {
        Some(side) => binary::write_literal(side.read()?, side.size, out),
        None => binary::write_literal(io::empty(), 0, out),
    })
}

impl<'a> Version<'a> {
    /// What is at `path`, if git can express it.
    fn find(
        trees: &Trees,
        path: Option<&'a Path>,
        side: Side,
        omissions: &mut Omissions,
    ) -> Result<Option<Self>> {
        let Some(path) = path else { return Ok(None) };
        let Some(Inspected { mode, contents }) = trees.inspect(path, side)? else {
            return Ok(None);
        };
        match mode & S_IFMT {
            S_IFDIR => {}
            kind if is_reserved(path, kind == S_IFLNK) => omissions.note(Omission::Reserved, path),
            S_IFREG | S_IFLNK => {
                let size = contents.metadata().map_err(cannot_write)?.len();
                return Ok(Some(Self { path, mode, size, contents }));
            }
            _ => omissions.note(Omission::SpecialFile, path),
        }
        Ok(None)
    }

    fn is_link(&self) -> bool {
        self.mode & S_IFMT == S_IFLNK
    }

    fn git_mode(&self) -> u32 {
        match self.mode & S_IXUSR {
            _ if self.is_link() => 0o120000,
            0 => 0o100644,
            _ => 0o100755,
        }
    }

    /// Whether its permissions changed in more than being executable, or are unusual if it is new.
    fn has_modes_beyond_git(&self, old: Option<&Self>) -> bool {
        match old.filter(|old| !old.is_link()) {
            _ if self.is_link() => false,
            Some(old) if old.git_mode() == self.git_mode() => old.mode != self.mode,
            Some(old) => (old.mode ^ self.mode) & !0o111 != 0,
            None => self.mode & !0o022 != self.git_mode(),
        }
    }

    fn read(&self) -> io::Result<impl Read> {
        (&self.contents).rewind()?;
        Ok((&self.contents).take(self.size))
    }
}

/// The name that git gives these contents. It applies a binary patch only if both match in full.
fn id(version: Option<&Version>) -> io::Result<String> {
    let Some(version) = version else { return Ok("0".repeat(40)) };
    let mut hash = Sha1::from(format!("blob {}\0", version.size));
    let (mut contents, mut buffer) = (version.read()?, vec![0; 1 << 16]);
    loop {
        match contents.read(&mut buffer)? {
            0 => return Ok(hash.digest().to_string()),
            length => hash.update(&buffer[..length]),
        }
    }
}

/// The contents, if they are fit to be compared by lines.
fn text(version: Option<&Version>) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    if let Some(version) = version {
        if version.size > MAX_TEXT_BYTES {
            return Ok(None);
        }
        version.read()?.read_to_end(&mut bytes)?;
    }
    let lines = bytes.iter().filter(|&&byte| byte == b'\n').count();
    Ok((lines <= MAX_TEXT_LINES && !bytes.contains(&0)).then_some(bytes))
}

/// A path as git writes it with `core.quotePath` off, except that nothing which could steer a
/// terminal is left raw.
fn quote(prefix: &str, path: &Path) -> String {
    let octal = |bytes: &[u8]| bytes.iter().map(|byte| format!("\\{byte:03o}")).collect::<String>();
    let mut name = String::from(prefix);
    for chunk in path.as_os_str().as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\\' => name.extend(['\\', character]),
                '\n' => name += "\\n",
                '\r' => name += "\\r",
                '\t' => name += "\\t",
                _ if steers(character) => name += &octal(character.to_string().as_bytes()),
                _ => name.push(character),
            }
        }
        name += &octal(chunk.invalid());
    }
    if name.contains('\\') { format!("\"{name}\"") } else { name }
}
