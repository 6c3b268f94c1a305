//! What the benchmark does to files. Each job starts from what the one before it left.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

const FILES_PER_DIRECTORY: usize = 20;
const DIRECTORIES_PER_DIRECTORY: usize = 50;

/// Runs `job` on `files` files in the working directory, which are `flat` or in a `tree`.
pub fn run(job: &str, shape: &str, files: usize) -> io::Result<()> {
    let here = Path::new(".");
    match job {
        "create" => (0..files).try_for_each(|number| {
            let mut directory = PathBuf::new();
            if shape == "tree" {
                let leaf = number / FILES_PER_DIRECTORY;
                directory = format!("top-{}/leaf-{leaf}", leaf / DIRECTORIES_PER_DIRECTORY).into();
                if number % FILES_PER_DIRECTORY == 0 {
                    fs::create_dir_all(&directory)?;
                }
            }
            fs::write(directory.join(format!("file-{number:07}.txt")), "the first version\n")
        }),
        "edit" => walk(here, &|path| OpenOptions::new().write(true).open(path)?.write_all(b"THE")),
        "replace" => walk(here, &|path| {
            let draft = path.with_extension("tmp");
            fs::write(&draft, "another version\n").and_then(|()| fs::rename(&draft, path))
        }),
        "rename" => walk(here, &|path| fs::rename(path, path.with_extension("old"))),
        "remove" => fs::read_dir(here)?.try_for_each(|entry| match entry? {
            entry if entry.file_type()?.is_dir() => fs::remove_dir_all(entry.path()),
            entry => fs::remove_file(entry.path()),
        }),
        _ => Err(io::Error::other(format!("there is no job {job}"))),
    }
}

/// Calls `visit` for each file that is below `directory` at the start.
fn walk(directory: &Path, visit: &dyn Fn(&Path) -> io::Result<()>) -> io::Result<()> {
    for entry in fs::read_dir(directory)?.collect::<io::Result<Vec<_>>>()? {
        if entry.file_type()?.is_dir() {
            walk(&entry.path(), visit)?;
        } else {
            visit(&entry.path())?;
        }
    }
    Ok(())
}
