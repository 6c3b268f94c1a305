//! As much of SQL as it takes to find the statements in a text, and those of them that control transactions.
//!
//! Each statement then goes to PostgreSQL by the extended protocol, which takes only one. So a text that is
//! cut wrongly fails, and cannot end the real transaction.

use std::ops::Range;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Kind {
    #[default]
    Plain,
    Copy,
    /// It needs a transaction block.
    Savepoint,
    /// Of the parameter with this name.
    Set {
        name: Vec<u8>,
        is_local: bool,
        /// To its default. The name can then be `all`.
        resets: bool,
    },
    Control(Control),
}

/// What PostgreSQL must not be sent.
#[derive(Clone, Debug, PartialEq)]
pub enum Control {
    Begin(Modes),
    SetTransaction(Modes),
    End { commits: bool, chains: bool },
    DiscardAll,
    TwoPhase,
    Malformed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Modes {
    pub isolation: Option<Isolation>,
    pub is_read_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Isolation {
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

/// Those that are not empty. `are_standard` is the setting `standard_conforming_strings`.
pub fn statements(text: &[u8], are_standard: bool) -> Vec<(Range<usize>, Kind)> {
    const MAX_WORDS: usize = 24;
    let (mut statements, mut words, mut start) = (Vec::new(), Vec::<Vec<u8>>::new(), 0);
    let (mut at, mut parentheses, mut blocks, mut after_begin) = (0, 0_usize, 0_usize, false);
    while at < text.len() {
        let (length, is_token) = scan(&text[at..], are_standard);
        let token = &text[at..at + length];
        at += length;
        let is = |word: &str| token.eq_ignore_ascii_case(word.as_bytes());
        match token {
            _ if !is_token => continue,
            b";" if parentheses + blocks == 0 => {
                statements.extend((!words.is_empty()).then(|| (start..at, classify(&words))));
                (words, start) = (Vec::new(), at);
                continue;
            }
            b"(" => parentheses += 1,
            b")" => parentheses = parentheses.saturating_sub(1),
            // The body of a function can be statements, between BEGIN ATOMIC and END.
            _ if is("atomic") && after_begin && words[0] == b"create" => blocks += 1,
            _ if is("case") && blocks > 0 => blocks += 1,
            _ if is("end") => blocks = blocks.saturating_sub(1),
            _ => {}
        }
        after_begin = is("begin");
        if words.len() < MAX_WORDS {
            words.push(token[..length.min(128)].to_ascii_lowercase());
        }
    }
    statements.extend((!words.is_empty()).then(|| (start..at, classify(&words))));
    statements
}

fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte >= 0x80
}

/// The length of what `text` starts with, and whether that is more than space or a comment.
fn scan(text: &[u8], are_standard: bool) -> (usize, bool) {
    let until = |from: usize, ends: &dyn Fn(u8) -> bool| {
        text[from..].iter().position(|&byte| ends(byte)).map_or(text.len(), |length| from + length)
    };
    match text {
        [b' ' | b'\t'..=b'\r', ..] => (1, false),
        [b'-', b'-', ..] => (until(2, &|byte| b"\n\r".contains(&byte)), false),
        [b'/', b'*', ..] => comment(text).map_or((text.len(), true), |length| (length, false)),
        [b'\'', ..] => (quoted(text, 0, !are_standard), true),
        [b'e' | b'E', b'\'', ..] => (quoted(text, 1, true), true),
        [b'"', ..] => (quoted(text, 0, false), true),
        [b'$', next, ..] if !next.is_ascii_digit() => {
            let end = until(1, &|byte| !is_in_word(byte));
            let Some(tag) = text.get(..=end).filter(|tag| tag[end] == b'$') else {
                return (1, true);
            };
            let body = text[tag.len()..].windows(tag.len()).position(|found| found == tag);
            (body.map_or(text.len(), |length| length + 2 * tag.len()), true)
        }
        [first, ..] if is_in_word(*first) => {
            (until(1, &|byte| !is_in_word(byte) && byte != b'$'), true)
        }
        _ => (1, true),
    }
}

fn comment(text: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1);
    while depth > 0 {
        (at, depth) = match text.get(at..at + 2)? {
            b"/*" => (at + 2, depth + 1),
            b"*/" => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    Some(at)
}

fn quoted(text: &[u8], opening: usize, has_escapes: bool) -> usize {
    let (quote, mut at) = (text[opening], opening + 1);
    while let Some(&byte) = text.get(at) {
        if (has_escapes && byte == b'\\') || (byte == quote && text.get(at + 1) == Some(&quote)) {
            at += 1;
        } else if byte == quote {
            return at + 1;
        }
        at += 1;
    }
    text.len()
}

fn classify(words: &[Vec<u8>]) -> Kind {
    let shown = Vec::from_iter(words.iter().map(|word| str::from_utf8(word).unwrap_or("?")));
    let to_default = shown.last() == Some(&"default");
    let control = match &shown[..] {
        ["copy", ..] => return Kind::Copy,
        ["savepoint" | "release", ..]
        | ["rollback", "to", ..]
        | ["rollback", "work" | "transaction", "to", ..] => {
            return Kind::Savepoint;
        }
        ["prepare", "transaction", "as" | "(", ..] => return Kind::Plain,
        ["prepare", "transaction", ..] | ["commit" | "rollback", "prepared", ..] => {
            Some(Control::TwoPhase)
        }
        ["begin", "work" | "transaction", rest @ ..]
        | ["start", "transaction", rest @ ..]
        | ["begin", rest @ ..] => modes(rest).map(Control::Begin),
        [verb @ ("commit" | "end" | "rollback" | "abort"), rest @ ..] => {
            let commits = matches!(*verb, "commit" | "end");
            match rest
                .strip_prefix(&["work"])
                .or(rest.strip_prefix(&["transaction"]))
                .unwrap_or(rest)
            {
                [] | ["and", "no", "chain"] => Some(Control::End { commits, chains: false }),
                ["and", "chain"] => Some(Control::End { commits, chains: true }),
                _ => None,
            }
        }
        ["discard", "all"] => Some(Control::DiscardAll),
        ["set", "transaction", rest @ ..]
        | ["set", "local" | "session", "transaction", rest @ ..] => {
            return modes(rest)
                .map_or(Kind::Plain, |modes| Kind::Control(Control::SetTransaction(modes)));
        }
        ["set", "local", ..] => return set(&words[2..], true, to_default),
        ["set", "session", next, ..] if *next != "authorization" => {
            return set(&words[2..], false, to_default);
        }
        ["set", ..] => return set(&words[1..], false, to_default),
        ["reset", ..] => return set(&words[1..], false, true),
        _ => return Kind::Plain,
    };
    Kind::Control(control.unwrap_or(Control::Malformed))
}

fn modes(mut words: &[&str]) -> Option<Modes> {
    let mut modes = Modes::default();
    loop {
        let Modes { isolation, is_read_only } = &mut modes;
        words = match words {
            [] => return Some(modes),
            ["isolation", "level", rest @ ..] => {
                let (level, rest) = match rest {
                    ["serializable", rest @ ..] => (Isolation::Serializable, rest),
                    ["repeatable", "read", rest @ ..] => (Isolation::RepeatableRead, rest),
                    ["read", "committed" | "uncommitted", rest @ ..] => {
                        (Isolation::ReadCommitted, rest)
                    }
                    _ => return None,
                };
                *isolation = Some(level);
                rest
            }
            ["read", access @ ("only" | "write"), rest @ ..] => {
                *is_read_only = *access == "only";
                rest
            }
            ["not", "deferrable", rest @ ..] | ["deferrable" | ",", rest @ ..] => rest,
            _ => return None,
        };
    }
}

fn set(words: &[Vec<u8>], is_local: bool, resets: bool) -> Kind {
    let words = Vec::from_iter(words.iter().map(Vec::as_slice));
    let name = match &words[..] {
        [b"time", b"zone", ..] => b"timezone".into(),
        [b"session", b"authorization", ..] => b"session_authorization".into(),
        [b"schema", ..] => b"search_path".into(),
        [b"names", ..] => b"client_encoding".into(),
        [b"xml", b"option", ..] => b"xmloption".into(),
        [first, rest @ ..] => {
            let further = rest.chunks_exact(2).take_while(|pair| pair[0] == b".").flatten();
            [first]
                .into_iter()
                .chain(further)
                .copied()
                .flatten()
                .copied()
                .filter(|&byte| byte != b'"')
                .collect()
        }
        [] => return Kind::Plain,
    };
    Kind::Set { name, is_local, resets }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cut(text: &str, are_standard: bool) -> Vec<&str> {
        statements(text.as_bytes(), are_standard)
            .into_iter()
            .map(|(range, _)| &text[range])
            .collect()
    }

    fn kind(text: &str) -> Kind {
        statements(text.as_bytes(), true).remove(0).1
    }

    #[test]
    fn only_a_bare_semicolon_ends_a_statement() {
        for first in [
            r#"select 'a;''\', E'b\';''\\', "c;""";"#,
            "do $x$ begin; $$; commit; end $x$;",
            "select 1 /* ; /* ; */ ; */ -- ;\r, a$b$, $1;",
            "create rule r as on insert to t do (select 1; select 2);",
            "create function f() returns int BEGIN ATOMIC select case when true then 1 end; select 2; END;",
            "create table begin (atomic int);",
        ] {
            assert_eq!(cut(&format!(";{first}commit"), true), [first, "commit"]);
        }
        assert_eq!(cut(r"select '\';'; end", false), [r"select '\';';", " end"]);
        assert!(cut(" ;; -- x", true).is_empty());
    }

    #[test]
    fn each_way_to_end_or_begin_a_transaction_is_found() {
        let end = |commits, chains| Kind::Control(Control::End { commits, chains });
        assert_eq!(kind("/* x */ End\x0cWork"), end(true, false));
        assert_eq!(kind("abort transaction and chain"), end(false, true));
        assert_eq!(kind("commit foo"), Kind::Control(Control::Malformed));
        assert_eq!(kind("rollback work to x"), Kind::Savepoint);
        assert_eq!(kind("PREPARE TRANSACTION 'x'"), Kind::Control(Control::TwoPhase));
        assert_eq!(kind("prepare transaction as select 1"), Kind::Plain);
        let modes = Modes { isolation: Some(Isolation::RepeatableRead), is_read_only: true };
        assert_eq!(
            kind("start transaction isolation level repeatable read, read only"),
            Kind::Control(Control::Begin(modes))
        );
        assert_eq!(
            kind("SET LOCAL \"app\".id = 1"),
            Kind::Set { name: b"app.id".into(), is_local: true, resets: false }
        );
    }

    #[test]
    fn fuzz_sql() {
        let seed = b"begin; select E'\\'', $a$;$a$ /* /* */ */; set local a.b=1; create function begin atomic; end; end";
        txn_fuzzer::run("sql", &[seed.into()], |text| {
            let found = statements(text, true);
            assert!(found.windows(2).all(|pair| pair[0].0.end <= pair[1].0.start));
            for (range, kind) in &found {
                assert_eq!(
                    statements(&text[range.clone()], true),
                    [(0..range.len(), kind.clone())]
                );
            }
            found.len() > 1
        });
    }
}
