//! Transaction ids.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Names one transaction for ever, among all nodes. People see only the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tid {
    node: u64,
    number: u64,
}

impl Tid {
    /// The inverse of [`node`](Self::node) and [`number`](Self::number).
    pub const fn new(node: u64, number: u64) -> Self {
        Self { node, number }
    }

    /// The random id of the node on which the transaction began.
    pub const fn node(self) -> u64 {
        self.node
    }

    /// Its place in that node's sequence, which never repeats.
    pub const fn number(self) -> u64 {
        self.number
    }

    /// The whole id, in a form fit for a file name or a mount table.
    pub fn to_token(self) -> String {
        format!("{:016x}-{}", self.node, self.number)
    }

    /// The inverse of [`Tid::to_token`].
    pub fn from_token(token: &str) -> Option<Self> {
        let (node, number) = token.split_once('-')?;
        let tid = Self::new(u64::from_str_radix(node, 16).ok()?, number.parse().ok()?);
        (tid.to_token() == token).then_some(tid)
    }
}

impl fmt::Display for Tid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_exact_tokens_parse() {
        let tid = Tid::new(0xab, 41);
        assert_eq!(Tid::from_token(&tid.to_token()), Some(tid));
        assert_eq!(Tid::from_token("ab-41"), None);
        assert_eq!(Tid::from_token("00000000000000ab-41.tmp"), None);
    }
}
