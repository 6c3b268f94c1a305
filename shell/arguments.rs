//! The command line: a few options of txsh's own, and then bash's, which are passed on as they are.

use std::ffi::OsString;

use libtx::text::show;

pub const HELP: &str = "\
Bash, with the commands begin, commit and abort

Usage: txsh [OPTION]... [SCRIPT [ARG]...]
       txsh [OPTION]... -c STRING [NAME [ARG]...]
       txsh --init

Options:
      --auto         Give each command line that is typed a transaction of its own
      --init         Print the commands for another bash: eval \"$(txsh --init)\"
      --rcfile FILE  Read FILE instead of ~/.bashrc
      --norc         Do not read ~/.bashrc
      --help         Print help
      --version      Print version

Bash's one-letter options, such as -e, -i and -o NAME, may follow these.

In the shell:
  begin [-v DIR]...  Begin a transaction over each DIR, or the working directory
  commit             Keep what was changed since begin
  abort              Drop it
";

pub enum Invocation {
    Help,
    Version,
    Init,
    Shell(Shell),
}

pub struct Shell {
    pub auto: bool,
    pub start_up: StartUp,
    /// What bash is to be given.
    pub words: Vec<OsString>,
    /// Whether there is a string or a script to run.
    pub has_operands: bool,
}

pub enum StartUp {
    Usual,
    File(OsString),
    None,
}

pub fn parse(words: impl Iterator<Item = OsString>) -> Result<Invocation, String> {
    let mut words = words.peekable();
    let (mut auto, mut start_up, mut passed) = (false, StartUp::Usual, Vec::new());
    let is_long = |word: &OsString| word.len() > 2 && word.as_encoded_bytes().starts_with(b"--");
    while let Some(word) = words.next_if(is_long) {
        match word.to_str().unwrap_or_default() {
            "--help" => return Ok(Invocation::Help),
            "--version" => return Ok(Invocation::Version),
            "--init" if !auto && words.peek().is_none() => return Ok(Invocation::Init),
            "--init" => return Err("--init goes with no other argument".into()),
            "--auto" => auto = true,
            "--norc" => start_up = StartUp::None,
            "--rcfile" | "--init-file" => {
                start_up = StartUp::File(words.next().ok_or("--rcfile needs a file")?);
            }
            "--noprofile" | "--noediting" => passed.push(word),
            option @ ("--login" | "--posix" | "--restricted") => {
                return Err(use_init(&format!("with {option}")));
            }
            _ => {
                return Err(format!(
                    "unknown option {}: see --help",
                    show(word.as_encoded_bytes())
                ));
            }
        }
    }
    let rest: Vec<OsString> = words.collect();
    let has_operands = examine_short_options(&rest)?;
    passed.extend(rest);
    Ok(Invocation::Shell(Shell { auto, start_up, words: passed, has_operands }))
}

/// Returns whether bash will run a string or a script.
fn examine_short_options(words: &[OsString]) -> Result<bool, String> {
    let mut words = words.iter().map(|word| word.to_string_lossy()).peekable();
    let mut reads_stdin = false;
    while let Some(word) = words.next_if(|word| word.starts_with(['-', '+'])) {
        if word == "-" || word == "--" {
            break;
        } else if word.starts_with("--") {
            return Err(format!("{} must come before one-letter options", show(word.as_bytes())));
        }
        let turns_on = word.starts_with('-');
        for letter in word.chars().skip(1) {
            let name = if matches!(letter, 'o' | 'O') { words.next() } else { None };
            match (letter, name) {
                ('c', _) => reads_stdin = false,
                ('s', _) => reads_stdin = true,
                ('l', _) => return Err(use_init("with -l")),
                ('p' | 'r', _) if turns_on => return Err(use_init(&format!("with -{letter}"))),
                ('o', Some(name)) if turns_on && skips_start_up(&name) => {
                    return Err(use_init(&format!("with -o {name}")));
                }
                _ => {}
            }
        }
    }
    Ok(words.next().is_some() && !reads_stdin)
}

/// Whether this `set -o` option keeps bash from reading its usual start-up files.
pub fn skips_start_up(option: &str) -> bool {
    matches!(option, "posix" | "privileged")
}

pub fn use_init(obstacle: &str) -> String {
    format!(
        "cannot give bash its commands {obstacle}: start bash itself, and have it run \
         eval \"$(txsh --init)\""
    )
}
