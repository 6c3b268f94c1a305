//! Who is a peer. A ticket names a node's address and key, and has a secret that admits one other key.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use data_encoding::BASE64URL_NOPAD;
use libtx::services::cm::{self, MAX_PEER_NAME_BYTES, is_address, is_peer_name};
use libtx::{Failure, wire};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::Manager;
use crate::identity::{self, Key};
use crate::message::{Ask, Hello};
use crate::store::{Invitation, Peer, State};

const TICKET_PREFIX: &str = "txn1.";
const MAX_PEERS: usize = 4096;
const MAX_INVITATIONS: usize = 4096;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Ticket {
    key: Key,
    secret: [u8; 32],
    address: String,
}

impl Ticket {
    fn encode(&self) -> String {
        let fields = wire::encode(self);
        let checksum = crc32c::crc32c(&fields).to_le_bytes();
        format!("{TICKET_PREFIX}{}", BASE64URL_NOPAD.encode(&[&checksum[..], &fields].concat()))
    }

    /// A terminal or a mail program may have broken the line.
    fn decode(text: &str) -> Result<Self, Failure> {
        let text = String::from_iter(text.split_whitespace());
        let decode = || {
            let bytes =
                BASE64URL_NOPAD.decode(text.strip_prefix(TICKET_PREFIX)?.as_bytes()).ok()?;
            let (checksum, fields) = bytes.split_first_chunk()?;
            let is_whole = u32::from_le_bytes(*checksum) == crc32c::crc32c(fields);
            wire::decode(fields).ok().filter(|_| is_whole)
        };
        let version =
            text.strip_prefix("txn").and_then(|rest| rest.split_once('.')?.0.parse().ok());
        decode().ok_or_else(|| match version {
            Some(2u32..) => Failure::mistake("the ticket is from a newer txn: upgrade this one"),
            _ => Failure::mistake(
                "that is not a whole ticket: copy all that `txn peer invite` printed",
            ),
        })
    }
}

impl Manager {
    pub(crate) fn invite(
        &self,
        address: Option<String>,
        lifetime: Duration,
    ) -> Result<String, Failure> {
        let (secret, now) = (identity::random_bytes()?, SystemTime::now());
        let expires =
            now.checked_add(lifetime).ok_or(Failure::mistake("that is too long a time"))?;
        self.store.lock().update(|state| {
            let deaf =
                || Failure::mistake("this node does not listen: run `txn listen ADDRESS` first");
            let own = state.listening.as_ref().ok_or_else(deaf)?;
            let address = address.unwrap_or_else(|| match &own.cluster {
                Some(joining) => crate::cluster::own_address(&own.address, joining),
                None => with_host(&own.address, |port| format!("{}:{port}", host_name())),
            });
            if !is_address(&address) {
                return Err(Failure::mistake("an address has the form HOST:PORT"));
            }
            state.invitations.retain(|invitation| invitation.expires > now);
            if state.invitations.len() >= MAX_INVITATIONS {
                return Err(Failure::mistake(
                    "too many tickets are unused: wait until some expire",
                ));
            }
            state.invitations.push(Invitation { digest: digest_of(&secret), expires });
            Ok(Ticket { key: self.identity.key, secret, address }.encode())
        })
    }

    pub(crate) fn add_peer(
        self: &Arc<Self>,
        name: String,
        ticket: &str,
    ) -> Result<Option<String>, Failure> {
        let Ticket { key, secret, address } = Ticket::decode(ticket)?;
        if !is_peer_name(&name) {
            return Err(Failure::mistake(format!(
                "a peer's name starts with a letter or digit, may also hold `-`, `_` and `.`, and has \
                 at most {MAX_PEER_NAME_BYTES} of these"
            )));
        } else if key == self.identity.key {
            return Err(Failure::mistake(
                "the ticket is this node's own: add it on the other node",
            ));
        }
        let peer = Peer { name, key, address: Some(address), is_address_fixed: true, labels: None };
        let enter = |state: &mut State| {
            state.peers.retain(|other| other.key != key);
            if state.named(&peer.name).is_ok() {
                let name = &peer.name;
                return Err(Failure::mistake(format!(
                    "another peer is called {name}: choose another name, or run `txn peer remove {name}`"
                )));
            }
            if state.peers.iter().any(|other| other.has_label(&peer.name)) {
                let name = &peer.name;
                return Err(Failure::mistake(format!("{name} is a label: choose another name")));
            }
            state.enter(peer.clone())
        };
        // The ticket works once, so all that can fail here is tried first, and the key made durable.
        enter(&mut self.store.lock().state().clone())?;
        self.store.lock().keep()?;
        let theirs = self.call(&peer, Some(secret))?.pulse.cluster;
        if theirs.is_some() && theirs == self.membership() {
            return self.admit_member(&peer).map(|()| None);
        } else if self.store.lock().state().is_member(key) {
            let known = self.name_of(key);
            return Err(Failure::mistake(format!(
                "that node has left the cluster, which still lists it: have it listen with --etcd again, \
                 or first run `txn peer remove {known}`"
            )));
        }
        self.store.lock().update(enter)?;
        let remark =
            "the two are plain peers: to make this node a member, run `txn peer add` on a member";
        Ok((theirs.is_some() && theirs == self.pulse().cluster).then(|| remark.into()))
    }

    /// Whether the caller at `from` who has `key` is a peer, or is one now.
    pub(crate) fn admit(&self, key: Key, hello: &Hello, from: IpAddr) -> Result<(), Failure> {
        let from = from.to_canonical();
        let address = hello.listens_on.as_deref().filter(|address| is_address(address));
        let address =
            address.map(|it| with_host(it, |port| SocketAddr::new(from, port).to_string()));
        let (offered, now) = (hello.secret.map(|secret| digest_of(&secret)), SystemTime::now());
        self.store.lock().update(|state| {
            let is_offered =
                |it: &Invitation| Some(&it.digest) == offered.as_ref() && it.expires > now;
            let invitation = state.invitations.iter().position(is_offered);
            let invitation = invitation.map(|index| state.invitations.remove(index));
            match state.peers.iter_mut().find(|peer| peer.key == key) {
                Some(peer) if peer.is_address_fixed => Ok(()),
                Some(peer) => {
                    peer.address = address;
                    Ok(())
                }
                None if invitation.is_some() => {
                    let name = state.free_name(&hello.host_name);
                    state.enter(Peer { name, key, address, is_address_fixed: false, labels: None })
                }
                None if offered.is_some() => Err(Failure::mistake(
                    "the ticket has been used or has expired: `txn peer invite` makes a new one",
                )),
                None => {
                    Err(Failure::mistake("you are not a peer: pair again, with `txn peer invite`"))
                }
            }
        })
    }

    pub(crate) fn remove_peer(self: &Arc<Self>, name: &str) -> Result<(), Failure> {
        let mut store = self.store.lock();
        let key = store.state().named(name)?.key;
        if store.state().is_member(key) {
            drop(store);
            return self.expel_member(key);
        }
        store.change(|state| state.peers.retain(|peer| peer.key != key))?;
        self.network.links_to(key).iter().for_each(|link| link.end("was removed as a peer"));
        Ok(())
    }

    pub(crate) fn survey_peers(self: &Arc<Self>) -> Vec<cm::Peer> {
        self.refresh_if_quick();
        let peers = self.store.lock().state().peers.clone();
        let examine = |peer: &Peer| {
            let calling = self.network.links_to(peer.key).pop().filter(|_| peer.address.is_none());
            let health = calling.map_or_else(|| self.reach(peer), Ok).and_then(|link| {
                let start = Instant::now();
                link.ask::<()>(Ask::Ping).map(|()| start.elapsed())
            });
            let (name, key, address) =
                (peer.name.clone(), peer.key.to_string(), peer.address.clone());
            let (labels, presence) = (peer.labels.clone(), self.presence_of(peer.key));
            let health = health.map_err(|failure| failure.message);
            cm::Peer { name, key, address, health, labels, presence }
        };
        let side_by_side = |peers: &[Peer]| {
            thread::scope(|scope| {
                let start =
                    |peer| thread::Builder::new().spawn_scoped(scope, move || examine(peer));
                let threads = Vec::from_iter(peers.iter().map(|peer| (peer, start(peer))));
                Vec::from_iter(threads.into_iter().map(|(peer, thread)| {
                    thread.ok().and_then(|it| it.join().ok()).unwrap_or_else(|| examine(peer))
                }))
            })
        };
        peers.chunks(64).flat_map(side_by_side).collect()
    }
}

impl State {
    fn enter(&mut self, peer: Peer) -> Result<(), Failure> {
        if self.peers.len() >= MAX_PEERS {
            return Err(Failure::mistake(format!(
                "a node has at most {MAX_PEERS} peers: remove one"
            )));
        }
        self.peers.push(peer);
        Ok(())
    }

    fn free_name(&self, wish: &str) -> String {
        let stem =
            Some(wish).filter(|wish| is_peer_name(wish) && wish.len() < MAX_PEER_NAME_BYTES - 8);
        let stem = stem.unwrap_or("peer");
        let mut names =
            [stem.into()].into_iter().chain((2..).map(|count| format!("{stem}-{count}")));
        names.find(|name| self.named(name).is_err()).expect("there is always another number")
    }
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

/// Only digests are stored and compared, so neither the file nor the time that it takes tells a secret.
fn digest_of(secret: &[u8; 32]) -> Vec<u8> {
    digest(&SHA256, secret).as_ref().into()
}

/// `address`, unless it stands for every address of its machine.
pub fn with_host(address: &str, instead: impl FnOnce(u16) -> String) -> String {
    match address.parse::<SocketAddr>() {
        Ok(any) if any.ip().is_unspecified() => instead(any.port()),
        _ => address.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_survives_a_broken_line_and_no_other_change() {
        let ticket = Ticket { key: Key([1; 32]), secret: [2; 32], address: "[::1]:7000".into() };
        let text = ticket.encode();
        assert_eq!(Ticket::decode(&format!(" {}\r\n {}\n", &text[..40], &text[40..])), Ok(ticket));
        for index in 0..text.len() {
            assert!(Ticket::decode(&text[..index]).is_err());
            let mut changed = text.clone().into_bytes();
            changed[index] ^= 1;
            assert!(Ticket::decode(str::from_utf8(&changed).unwrap()).is_err());
        }
        assert!(Ticket::decode("txn2.abc").unwrap_err().message.contains("newer"));
    }
}
