//! The transactions that a user can name: the manager's open ones, and the file server's kept work.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use libtx::services::fs::{self, Kept};
use libtx::services::tm::{self, Summary};
use libtx::{Connection, Failure, Result, Tid};

/// What a user calls open work. It needs no quoting, and cannot be taken for a number or an option.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name(String);

impl Name {
    const MAX_CHARACTERS: usize = 64;
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_allowed = |character: char| character.is_alphanumeric() || "-_.".contains(character);
        if !text.starts_with(char::is_alphanumeric) || !text.chars().all(is_allowed) {
            Err("a name starts with a letter or digit, and may also hold `-`, `_` and `.`".into())
        } else if is_number(text) {
            Err("a name needs more than digits, which stand for a transaction's number".into())
        } else if text.chars().count() > Self::MAX_CHARACTERS {
            Err(format!("a name has at most {} characters", Self::MAX_CHARACTERS))
        } else {
            Ok(Self(text.into()))
        }
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.0
    }
}

/// How a user refers to a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reference {
    Number(u64),
    Name(Name),
}

impl FromStr for Reference {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match is_number(text) {
            true => text.parse().map(Self::Number).map_err(|error| error.to_string()),
            false => text.parse().map(Self::Name),
        }
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(formatter),
            Self::Name(name) => name.0.fmt(formatter),
        }
    }
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

#[derive(Clone, clap::Args)]
pub struct Argument {
    /// The transaction's name or number, as `txn list` shows it
    #[arg(value_name = "TX")]
    transaction: Reference,
}

impl From<Argument> for Reference {
    fn from(argument: Argument) -> Self {
        argument.transaction
    }
}

pub enum Target {
    Open(Summary),
    Kept(Kept),
}

impl Target {
    pub fn tid(&self) -> Tid {
        match self {
            Self::Open(summary) => summary.tid,
            Self::Kept(kept) => kept.tid,
        }
    }

    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Open(_) => None,
            Self::Kept(kept) => kept.name.as_deref(),
        }
    }
}

/// Oldest first.
pub fn all(connection: &Connection) -> Result<Vec<Target>> {
    // Work is kept before its transaction closes, so in this order none falls between the lists.
    let open = tm::list(connection)?.into_iter().map(Target::Open);
    let kept = fs::kept(connection)?.into_iter().map(Target::Kept);
    let by_tid: BTreeMap<_, _> = open.chain(kept).map(|target| (target.tid(), target)).collect();
    Ok(by_tid.into_values().collect())
}

pub fn find(connection: &Connection, reference: impl Into<Reference>) -> Result<Target> {
    let reference = reference.into();
    let found = all(connection)?.into_iter().find(|target| match &reference {
        Reference::Number(number) => target.tid().number() == *number,
        Reference::Name(name) => target.name() == Some(&name.0),
    });
    let missing = format!("transaction {reference} has ended or never began: see `txn list`");
    found.ok_or_else(|| Failure::mistake(missing).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_never_a_number_an_option_or_in_need_of_quotes() {
        for good in ["a", "2x", "v1.2-rc_3", "été", &"n".repeat(64)] {
            assert_eq!(good.parse(), Ok(Reference::Name(Name(good.into()))));
        }
        for bad in ["", "41", "-a", "+1", ".", "a b", "a/b", "a\x1b", "a$", &"n".repeat(65)] {
            assert!(bad.parse::<Name>().is_err(), "{bad:?}");
        }
        assert_eq!("41".parse(), Ok(Reference::Number(41)));
        assert!("99999999999999999999".parse::<Reference>().is_err());
    }
}
