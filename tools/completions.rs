//! `txn completions`: a script that completes verbs, options and transactions.

use clap::{Command, CommandFactory};
use libtx::Result;

use crate::Verb;
use crate::support::{self, output, target};

const CANDIDATES: &str = "txn candidates 2>/dev/null";

/// Where a transaction goes on a command line: after a verb, or after one of its long options.
struct Place {
    verb: String,
    option: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Shell {
    Bash,
    Zsh,
    Fish,
}

pub fn run(shell: Shell) -> Result<u8> {
    let whole = Verb::command();
    // The generators would offer hidden verbs and options too.
    let shown = whole.get_subcommands().filter(|verb| !verb.is_hide_set()).map(|verb| {
        let arguments = verb.get_arguments().filter(|argument| !argument.is_hide_set());
        let about = verb.get_about().cloned().unwrap_or_default();
        Command::new(verb.get_name().to_owned()).about(about).args(arguments)
    });
    let mut command = Command::new("txn").version(env!("CARGO_PKG_VERSION")).subcommands(shown);
    let places = places(&command);
    let generator = match shell {
        Shell::Bash => clap_complete::Shell::Bash,
        Shell::Zsh => clap_complete::Shell::Zsh,
        Shell::Fish => clap_complete::Shell::Fish,
    };
    let mut script = Vec::new();
    clap_complete::generate(generator, &mut command, "txn", &mut script);
    let script = String::from_utf8_lossy(&script).into_owned();
    output::print(match shell {
        Shell::Bash => script + &for_bash(&places),
        Shell::Zsh => for_zsh(&script),
        Shell::Fish => script + &for_fish(&places),
    })
}

/// What the scripts offer for a transaction: its name if it has one, and otherwise its number.
pub fn print_candidates() -> Result<u8> {
    let line = |target: &target::Target| match target.name() {
        Some(name) => format!("{}\n", output::tame(name)),
        None => format!("{}\n", target.tid()),
    };
    output::print(target::all(&support::connect()?)?.iter().map(line).collect::<String>())
}

fn places(command: &Command) -> Vec<Place> {
    let mut places = Vec::new();
    // What `undo` takes has ended, and so is not among the candidates.
    for verb in command.get_subcommands().filter(|verb| verb.get_name() != "undo") {
        for argument in verb.get_arguments() {
            if argument.get_value_names().is_some_and(|names| names == ["TX"]) {
                let option = argument.get_long().map(String::from);
                places.push(Place { verb: verb.get_name().into(), option });
            }
        }
    }
    places
}

fn for_bash(places: &[Place]) -> String {
    let verbs = places.iter().filter(|place| place.option.is_none()).map(|place| &*place.verb);
    let options = places.iter().filter_map(|place| place.option.as_deref());
    let (verbs, options) =
        (verbs.collect::<Vec<_>>().join("|"), options.collect::<Vec<_>>().join("|"));
    format!(
        r#"
_txn_with_transactions() {{
    local verbs='^({verbs})$' options='^--({options})$' patterns='^--(only|exclude)$' candidate
    if [[ $3 =~ $options ]] ||
        [[ $COMP_CWORD -gt 1 && ${{COMP_WORDS[1]}} =~ $verbs && $2 != -* && ! $3 =~ $patterns ]]; then
        COMPREPLY=()
        while read -r candidate; do
            if [[ $candidate == "$2"* ]]; then COMPREPLY+=("$candidate"); fi
        done < <({CANDIDATES})
    else
        _txn "$@"
    fi
}}
complete -F _txn_with_transactions -o bashdefault -o default txn
"#
    )
}

fn for_zsh(script: &str) -> String {
    let mut amended = String::new();
    for line in script.lines() {
        amended += &match line.starts_with("':transaction -- ") || line.contains(":TX:") {
            true => line.replace(":_default'", ":_txn_transactions'"),
            false => line.into(),
        };
        amended.push('\n');
        if line.starts_with("#compdef") {
            amended +=
                &format!("\n_txn_transactions() {{ compadd -- ${{(f)\"$({CANDIDATES})\"}} }}\n");
        }
    }
    amended
}

fn for_fish(places: &[Place]) -> String {
    let line = |Place { verb, option }: &Place| {
        let what = option.as_ref().map_or("-f".into(), |option| format!("-l {option} -x"));
        format!(
            "complete -c txn -n '__fish_txn_using_subcommand {verb}' {what} -a '({CANDIDATES})'\n"
        )
    };
    places.iter().map(line).collect()
}
