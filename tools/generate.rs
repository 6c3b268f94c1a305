//! `txn generate`: the files that a package would install, made out to this very program.

use std::env;
use std::os::unix::ffi::OsStrExt;

use libtx::{Error, Result};

use crate::support::output;

/// Where the package has the program, and so what the files name.
const PACKAGED: &str = "/usr/bin/txn";

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum File {
    /// A systemd user unit that recovers at login
    UserUnit,
    /// A systemd system unit that recovers root's transactions at boot
    SystemUnit,
    /// An AppArmor profile that allows user namespaces, for Ubuntu 24.04 and later
    Apparmor,
}

pub fn run(file: File) -> Result<u8> {
    let program = env::current_exe().map_err(Error::io("cannot find the txn program"))?;
    let program = program.as_os_str().as_bytes();
    let (text, program) = match file {
        File::UserUnit => {
            (include_str!("../packaging/systemd/user/txn-recover.service"), for_systemd(program))
        }
        File::SystemUnit => {
            (include_str!("../packaging/systemd/system/txn-recover.service"), for_systemd(program))
        }
        File::Apparmor => (include_str!("../packaging/apparmor/txn"), escape(program)),
    };
    output::print(text.replace(PACKAGED, &program))
}

/// It expands `%` after it has read the escapes, and runs no program whose path has a quote or a
/// backslash. An argument may have those, and in that it expands `$` too.
fn for_systemd(path: &[u8]) -> String {
    let escaped = escape(path);
    match escaped.contains('\\') {
        true => {
            let argument = escaped.replace(r"\x25", "%%").replace(r"\x24", "$$");
            format!(r#"/bin/sh -c 'exec "$$0" "$$@"' {argument}"#)
        }
        false => escaped,
    }
}

/// Both systemd and AppArmor read `\xNN` as that byte.
fn escape(path: &[u8]) -> String {
    let escape = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"/._-".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("\\x{byte:02x}"),
    };
    path.iter().map(escape).collect()
}
