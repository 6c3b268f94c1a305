//! The man pages and the completions, in the programs that read them.

use crate::harness::Sandbox;

#[test]
fn every_verb_has_a_page_that_man_shows_without_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["manual", "man/man1"]).ok();
    let verbs = sandbox.sh(r"txn --help | sed -n '/^Commands/,/^$/s/^  \([a-z]\+\).*/txn-\1/p'");
    let mut pages: Vec<_> = verbs.lines().filter(|&page| page != "txn-help").collect();
    pages.extend([
        "txn",
        "txsh",
        "txn-peer-invite",
        "txn-peer-add",
        "txn-peer-list",
        "txn-peer-remove",
    ]);
    assert!(pages.contains(&"txn-commit"), "{verbs}");
    assert_eq!(sandbox.sh("ls man/man1").lines().count(), pages.len());
    let man = |page| sandbox.start(&["man", "--warnings", "-M", "man", page]).wait().exits(0);
    for page in pages {
        let shown = man(page);
        assert!(shown.stderr.is_empty() && shown.stdout.contains("SYNOPSIS"), "{}", shown.report());
    }
    assert!(man("txn-commit").stdout.contains("--only"));
    let (help, page) = (sandbox.sh("txsh --help"), man("txsh").stdout);
    for option in help.split_whitespace().filter(|word| word.starts_with("--")) {
        assert!(page.contains(option.trim_end_matches([')', '"'])), "txsh(1) lacks {option}");
    }
    sandbox.txn(&["manual", "man/man1/txn.1"]).fails(1, &["txn.1"]);
}

/// Types each line into a real shell, presses Tab, and has the shell record the completed line.
fn completes(shell: &str, start: &str, load: &str) {
    let mut sandbox = Sandbox::new();
    sandbox.set("HOME", sandbox.path("scratch"));
    sandbox.sh(&format!("txn begin upgrade; txn completions {shell} >\"$HOME/_txn\""));
    let lines = ["txn comm", "txn commit --exc", "txn diff upg", "txn run --in upg"];
    let typed: String =
        lines.map(|line| format!("tmux send-keys '{line}' Tab C-a 'record ' Enter\n")).concat();
    let recorded = sandbox.sh(&format!(
        r#"tmux() {{ SHELL=/bin/sh command tmux -f /dev/null -S "$HOME/tmux" "$@"; }}
        printf '#!/bin/sh\necho "$*" >>"$HOME/lines"\n' >"$HOME/record"; chmod +x "$HOME/record"
        await() {{ until [ "$(cat "$HOME/lines" 2>/dev/null | wc -l)" = $1 ]; do sleep 0.05; done; }}
        export PATH=$PATH:$HOME
        tmux new-session -d '{start}'; trap 'tmux kill-server' EXIT
        tmux send-keys '{load}; record loaded' Enter; await 1
        {typed}await 5; cat "$HOME/lines""#
    ));
    let wanted =
        "loaded\ntxn commit\ntxn commit --exclude\ntxn diff upgrade\ntxn run --in upgrade\n";
    assert_eq!(recorded.replace("=\n", "\n"), wanted);
}

#[test]
fn bash_completes_verbs_options_and_transactions() {
    completes("bash", "HISTFILE= bash --norc --noprofile", "source ~/_txn");
}

#[test]
fn zsh_completes_verbs_options_and_transactions() {
    completes("zsh", "zsh -f", "bindkey -e; fpath+=(~); autoload compinit; compinit -u -D");
}

#[test]
fn fish_completes_verbs_options_and_transactions() {
    completes("fish", "fish --no-config --private", "source ~/_txn");
}
