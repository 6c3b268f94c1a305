//! The `txsh` program. It becomes the user's bash, having arranged for that to learn `begin`,
//! `commit` and `abort`.
//!
//! Rust's usual start would ignore SIGPIPE and fill closed standard descriptors, and bash would
//! inherit that. So this program has a C `main`.

#![no_main]

mod arguments;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ffi::{CStr, CString, OsStr, OsString, c_char, c_int};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::{env, iter};

use libtx::{Error, Failure, Result};
use nix::unistd::{execvpe, getegid, geteuid, getgid, getuid};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};

use self::arguments::{Invocation, Shell, StartUp};

const COMMANDS: &str = concat!(include_str!("commands.bash"), include_str!("interactive.bash"));
/// With these options, bash would export or trace the definitions. start.bash puts them back.
const SUSPEND_OPTIONS: &str = "{ __txsh_options=${-//[!ax]}; set +ax; } 2>/dev/null\n";
const START: &str = include_str!("start.bash");

const MISUSED: c_int = 2;
const FAILED: c_int = 125;

// SAFETY: with `no_main`, nothing else has this name.
#[unsafe(no_mangle)]
extern "C" fn main(count: c_int, words: *const *const c_char) -> c_int {
    // SAFETY: the C runtime passes `count` strings, which last as long as the process.
    let word = |index| unsafe { CStr::from_ptr(*words.add(index)) };
    let words = (1..count as usize).map(|index| OsStr::from_bytes(word(index).to_bytes()).into());
    let (result, code) = match arguments::parse(words) {
        Ok(invocation) => (carry_out(invocation), FAILED),
        Err(mistake) => (Err(Failure::mistake(mistake).into()), MISUSED),
    };
    let Err(error) = result else { return 0 };
    writeln!(io::stderr(), "txsh: {error}").ok();
    code
}

fn carry_out(invocation: Invocation) -> Result<()> {
    let text = match invocation {
        Invocation::Help => arguments::HELP.into(),
        Invocation::Version => format!("txsh {}\n", env!("CARGO_PKG_VERSION")),
        Invocation::Init => commands()?,
        Invocation::Shell(shell) => match become_bash(shell)? {},
    };
    let written = io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush());
    written.map_err(Error::io("cannot write to standard output"))
}

/// Bash source that defines the commands. The helper is a verb of the `txn` beside this program.
fn commands() -> Result<String> {
    let own = env::current_exe().map_err(Error::io("cannot find the txsh program"))?;
    let program = Some(own.with_file_name("txn")).filter(|beside| beside.exists());
    let program = program.map_or("txn".into(), OsString::from);
    Ok(format!("__txsh_program={}\n{COMMANDS}", quote(&program)))
}

/// Bash reads `BASH_ENV`, the rc file or neither, as it sees fit. Each leads to the same script.
fn become_bash(shell: Shell) -> Result<Infallible> {
    let mut variables: BTreeMap<OsString, OsString> = env::vars_os().collect();
    check_start_up_files_are_read(&variables)?;
    let descriptor = script_descriptor().map_err(Error::io("cannot make the start-up script"))?;
    let number = descriptor.as_raw_fd();
    // The script tells how it was reached by how its name is spelled.
    let path = |spelling: &str| format!("/proc/self/fd/{spelling}{number}");

    let mut script = String::from(SUSPEND_OPTIONS) + &commands()?;
    script += &format!(
        "case $BASH_SOURCE in */././*) __txsh_entry=prompt ;; */./*) __txsh_entry=rcfile ;; \
         *) __txsh_entry=environment ;; esac\n\
         __txsh_descriptor={number} __txsh_auto={}\n",
        if shell.auto { "1" } else { "" }
    );
    let mut options = vec!["--rcfile".into(), path("./").into()];
    let mut borrowed = vec![("BASH_ENV", Some(path(""))), ("POSIXLY_CORRECT", None)];
    match &shell.start_up {
        StartUp::Usual => {}
        StartUp::File(file) => script += &format!("__txsh_rcfile={}\n", quote(file)),
        StartUp::None if shell.has_operands => script += "__txsh_rcfile=\n",
        StartUp::None => {
            options = vec!["--norc".into()];
            borrowed.push(("PROMPT_COMMAND", Some(format!(". {}", path("././")))));
        }
    }
    for (name, value) in borrowed {
        script += &match variables.remove(OsStr::new(name)) {
            Some(own) => format!("export {name}={}\n", quote(&own)),
            None => format!("unset {name}\n"),
        };
        variables.extend(value.map(|value| (name.into(), value.into())));
    }
    script += START;
    let mut file = File::from(descriptor);
    file.write_all(script.as_bytes()).map_err(Error::io("cannot write the start-up script"))?;

    let c_string = |text: OsString| CString::new(text.into_vec()).expect("it came from a C string");
    let assignment = |(mut name, value): (OsString, OsString)| {
        name.extend(["=".into(), value]);
        c_string(name)
    };
    let words = iter::once("bash".into()).chain(options).chain(shell.words).map(c_string);
    let variables: Vec<_> = variables.into_iter().map(assignment).collect();
    execvpe(c"bash", &words.collect::<Vec<_>>(), &variables).map_err(Error::io("cannot run bash"))
}

/// Otherwise `begin` would not be found, and a script would go on with no transaction.
fn check_start_up_files_are_read(variables: &BTreeMap<OsString, OsString>) -> Result<()> {
    let options = variables.get(OsStr::new("SHELLOPTS")).map(|options| options.to_string_lossy());
    let obstacle = if options.is_some_and(|all| all.split(':').any(arguments::skips_start_up)) {
        "with posix or privileged in SHELLOPTS"
    } else if getuid() != geteuid() || getgid() != getegid() {
        "when its real and effective ids differ"
    } else {
        return Ok(());
    };
    Err(Failure::mistake(arguments::use_init(obstacle)).into())
}

/// A file in memory that bash inherits, above the descriptors that are the caller's to choose.
fn script_descriptor() -> rustix::io::Result<OwnedFd> {
    let descriptor = fcntl_dupfd_cloexec(memfd_create("txsh", MemfdFlags::CLOEXEC)?, 10)?;
    fcntl_setfd(&descriptor, FdFlags::empty()).map(|()| descriptor)
}

/// One bash word for any bytes.
fn quote(text: &OsStr) -> String {
    let escape = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"/._-".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("\\x{byte:02x}"),
    };
    format!("$'{}'", text.as_bytes().iter().map(escape).collect::<String>())
}
