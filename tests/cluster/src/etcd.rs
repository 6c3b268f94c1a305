//! etcd in miniature: one copy, which is what its members' agreement amounts to.

use std::collections::BTreeMap;

use txn_cm::protocol::exchange::{Check, Exchange, Operation, Response};

#[derive(Clone, Debug, Default, Hash)]
pub struct Etcd(BTreeMap<String, String>);

impl Etcd {
    pub fn carry_out(&mut self, exchange: &Exchange) -> Response {
        let has_held = exchange.when.iter().all(|check| match check {
            Check::Absent(key) => !self.0.contains_key(key),
            Check::Below(key, bound) => self.0.get(key).is_some_and(|value| value < bound),
            Check::Unchanged(..) => panic!("no ballot needs this"),
        });
        let mut values = Vec::new();
        for operation in if has_held { &exchange.then } else { &exchange.otherwise } {
            match operation {
                Operation::Get(key) => values.push(self.0.get(key).cloned()),
                Operation::Put(key, value) => drop(self.0.insert(key.clone(), value.clone())),
                Operation::DeleteRange(from, to) => {
                    self.0.retain(|key, _| !(from..to).contains(&key))
                }
                Operation::Lend(..) | Operation::Delete(_) => panic!("no ballot needs this"),
            }
        }
        Response { has_held, revision: 0, values }
    }

    pub fn has_decisions(&self) -> bool {
        self.0.keys().any(|key| key.contains("/decisions/"))
    }
}
