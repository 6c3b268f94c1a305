//! What the server keeps beside the log, in one file: the node's key, its peers and its settings.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use libtx::services::cm::{self, Guess, Listening};
use libtx::text::show;
use libtx::{Failure, stored};
use serde::{Deserialize, Serialize};

use crate::identity::{self, Key};

const FILE_NAME: &str = "state";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub private_key: Vec<u8>,
    /// How often the server has started since this was first stored.
    pub crashes: u64,
    pub listening: Option<Listening>,
    pub peers: Vec<Peer>,
    pub invitations: Vec<Invitation>,
    pub guesses: Vec<Guess>,
    /// The id of the one that was in etcd when the node was told to listen.
    pub cluster: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub key: Key,
    pub address: Option<String>,
    /// The user gave the address, in a ticket. Otherwise it is what the peer last said of itself.
    pub is_address_fixed: bool,
    /// `None` unless it is a member of this node's cluster. A member is among its own peers.
    pub labels: Option<Vec<String>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Invitation {
    /// The SHA-256 of its secret.
    pub digest: Vec<u8>,
    pub expires: SystemTime,
}

pub struct Store {
    directory: PathBuf,
    state: State,
}

pub fn exists(home: &Path) -> bool {
    home.join(cm::NAME).join(FILE_NAME).exists()
}

impl Store {
    /// A new node's key is stored with its first change.
    pub fn open(home: &Path) -> Result<Self, Failure> {
        let directory = home.join(cm::NAME);
        let remedy = "restore it from a backup, or remove it and pair the node again";
        let state = match stored::read(&directory.join(FILE_NAME), remedy)? {
            Some(state) => state,
            None => State { private_key: identity::new_private_key()?, ..State::default() },
        };
        Ok(Self { directory, state })
    }

    /// Counts a start of the server, and returns the count.
    pub fn count_start(&mut self) -> u64 {
        if self.directory.join(FILE_NAME).exists() {
            self.state.crashes += 1;
            // On a full disk, doubts must still be settled. If the count is then used twice, an orphan
            // is found only by the end of its link.
            self.keep().unwrap_or_else(crate::report);
        }
        self.state.crashes
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// The change is on disk when this returns, and after a failure is not in force.
    pub fn update<T>(
        &mut self,
        change: impl FnOnce(&mut State) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let mut state = self.state.clone();
        let result = change(&mut state)?;
        if state != self.state {
            stored::write(&self.directory, FILE_NAME, &state)?;
            self.state = state;
        }
        Ok(result)
    }

    /// The same for a change that cannot be refused.
    pub fn change(&mut self, change: impl FnOnce(&mut State)) -> Result<(), Failure> {
        self.update(|state| {
            change(state);
            Ok(())
        })
    }

    /// Stores it as it is.
    pub fn keep(&self) -> Result<(), Failure> {
        stored::write(&self.directory, FILE_NAME, &self.state)
    }
}

impl Peer {
    pub fn has_label(&self, word: &str) -> bool {
        self.labels.iter().flatten().any(|label| label == word)
    }
}

impl State {
    pub fn named(&self, name: &str) -> Result<&Peer, Failure> {
        self.peers.iter().find(|peer| peer.name == name).ok_or_else(|| {
            Failure::mistake(format!(
                "no peer is called {}: see `txn peer list`",
                show(name.as_bytes())
            ))
        })
    }

    pub fn is_member(&self, key: Key) -> bool {
        self.peer(key).is_some_and(|peer| peer.labels.is_some())
    }

    pub fn peer(&self, key: Key) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.key == key)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_stored_form_is_fixed_and_any_other_is_refused() {
        let listening = Some(Listening {
            address: "a:1".into(),
            allows_exec: true,
            exports: vec!["/e".into()],
            cluster: Some(cm::Joining {
                etcd: cm::EtcdSettings {
                    urls: vec!["u".into()],
                    prefix: "/t".into(),
                    authority: Some("/a".into()),
                    certificate: None,
                    user: None,
                },
                name: None,
                labels: vec!["l".into()],
                advertised: None,
            }),
        });
        let peer = Peer {
            name: "p".into(),
            key: Key([7; 32]),
            address: None,
            is_address_fixed: false,
            labels: None,
        };
        let state =
            State { private_key: vec![9], listening, peers: vec![peer], ..State::default() };
        let home = tempfile::tempdir().unwrap();
        Store::open(home.path()).unwrap().change(|own| *own = state.clone()).unwrap();
        let file = home.path().join("cm/state");
        let stored = fs::read(&file).unwrap();
        let decode = |bytes: &[u8]| {
            fs::write(&file, bytes).unwrap();
            Store::open(home.path()).map(|store| store.state).map_err(|failure| failure.message)
        };
        let cluster = b"\x01\x01\x01u\x02/t\x01\x00\x02/a\x00\x00\x00\x01\x01l\x00";
        let fields = [
            b"\x01\x09\x00\x01\x03a:1\x01\x01\x00\x02/e",
            &cluster[..],
            b"\x01\x01p",
            &[7; 32],
            &[0; 6],
        ]
        .concat();
        assert_eq!((&stored[..4], &stored[8..]), (&[1, 0, 0, 0][..], &fields[..]));
        assert_eq!(decode(&stored), Ok(state));
        for index in 0..stored.len() {
            let mut changed = stored.clone();
            changed[index] ^= 2;
            let wanted = if index < 4 { "upgrade txn" } else { "is damaged" };
            assert!(decode(&changed).unwrap_err().contains(wanted));
            assert!(decode(&stored[..index]).is_err());
        }
    }

    #[test]
    fn a_change_that_cannot_be_stored_is_not_in_force() {
        let home = tempfile::tempdir().unwrap();
        let mut store = Store::open(home.path()).unwrap();
        let listening = Listening {
            address: "a:1".into(),
            allows_exec: true,
            exports: vec!["/e".into()],
            cluster: None,
        };
        let listen = |state: &mut State| Ok(state.listening.replace(listening.clone()));
        fs::create_dir_all(home.path().join("cm/state.draft")).unwrap();
        assert!(store.update(listen).is_err() && store.state().listening.is_none());
        fs::remove_dir(home.path().join("cm/state.draft")).unwrap();
        store.update(listen).unwrap();
        assert_eq!(Store::open(home.path()).unwrap().state(), store.state());
    }
}
