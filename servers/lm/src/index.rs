//! Where the records are that have not been released. Their data stays on disk.

use std::collections::BTreeMap;

use crate::format::{Head, Key, frame_bytes};

#[derive(Default)]
pub struct Index {
    /// For each key, its records' positions by their origins.
    keys: BTreeMap<Key, BTreeMap<u64, u64>>,
    /// The length of the entry at each of those positions.
    entries: BTreeMap<u64, u64>,
    record_bytes: u64,
    release_bytes: u64,
}

impl Index {
    /// Takes in the entry of `bytes` at `position`.
    pub fn apply(&mut self, head: Head, position: u64, bytes: u64) {
        let release_bytes = frame_bytes(Head::bytes(&head.key));
        let Some(origin) = head.origin else {
            if let Some(records) = self.keys.remove(&head.key) {
                self.release_bytes -= release_bytes;
                records.into_values().for_each(|position| self.drop_entry(position));
            }
            return;
        };
        let records = self.keys.entry(head.key).or_insert_with(|| {
            self.release_bytes += release_bytes;
            BTreeMap::new()
        });
        if let Some(copied) = records.insert(origin, position) {
            self.drop_entry(copied);
        }
        self.entries.insert(position, bytes);
        self.record_bytes += frame_bytes(bytes);
    }

    fn drop_entry(&mut self, position: u64) {
        let bytes = self.entries.remove(&position).expect("each record has an entry");
        self.record_bytes -= frame_bytes(bytes);
    }

    pub fn holds(&self, key: &Key) -> bool {
        self.keys.contains_key(key)
    }

    /// The position and length of the record that lies furthest back.
    pub fn oldest(&self) -> Option<(u64, u64)> {
        self.entries.first_key_value().map(|(&position, &bytes)| (position, bytes))
    }

    /// The positions of a service's records, in the order in which they were first appended.
    pub fn positions(&self, service: &str) -> Vec<u64> {
        let own = self.keys.iter().filter(|(key, _)| key.service == service);
        let ordered: BTreeMap<_, _> = own.flat_map(|(_, records)| records).collect();
        ordered.into_values().copied().collect()
    }

    pub fn records(&self) -> u64 {
        self.entries.len() as u64
    }

    /// The space that the records take.
    pub fn record_bytes(&self) -> u64 {
        self.record_bytes
    }

    /// The space that releasing every key would take.
    pub fn release_bytes(&self) -> u64 {
        self.release_bytes
    }
}
