//! One atomic exchange with etcd, as data, so that a model can carry it out as well as the client can.

/// If all of `when` hold, etcd does `then`, and else `otherwise`. Keys are relative to the cluster's prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Exchange {
    pub when: Vec<Check>,
    pub then: Vec<Operation>,
    pub otherwise: Vec<Operation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Check {
    Absent(String),
    /// The key is there, and its value sorts before this one.
    Below(String, String),
    /// The key was last changed at this revision.
    Unchanged(String, i64),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    Get(String),
    Put(String, String),
    /// The key goes when this lease ends.
    Lend(String, String, i64),
    Delete(String),
    /// From the first key to just before the second.
    DeleteRange(String, String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Response {
    /// Whether the checks held.
    pub has_held: bool,
    pub revision: i64,
    /// For each [`Operation::Get`] that was done.
    pub values: Vec<Option<String>>,
}

impl Exchange {
    pub fn always(operations: impl IntoIterator<Item = Operation>) -> Self {
        Self { then: operations.into_iter().collect(), ..Self::default() }
    }

    /// Gives `key` its first value, or else gets the one that it has.
    pub fn create(key: String, value: String) -> Self {
        Self {
            when: vec![Check::Absent(key.clone())],
            then: vec![Operation::Put(key.clone(), value)],
            otherwise: vec![Operation::Get(key)],
        }
    }
}
