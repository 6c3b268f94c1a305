//! Reading who the members are, and saying that this node is present. Members are kept as peers, so that all
//! but non-blocking commits and changes to the cluster go on without etcd.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use libtx::Failure;
use libtx::services::cm::{self, Presence};
use libtx::services::{self, scheduler::Load};
use libtx::text::show;
use serde::{Deserialize, Serialize};

use super::decisions::{self, Register};
use super::etcd::Etcd;
use super::exchange::{Check, Exchange, Operation};
use super::{ROUND, from_json, to_json};
use crate::Manager;
use crate::identity::Key;
use crate::store::{Peer, State};

pub const VERSION: u32 = 1;
pub const FOUNDING: &str = "roster/founding";

/// A large cluster's roster is read less often, so that etcd's work grows with the members and not their square.
const PAUSE_PER_MEMBER: Duration = Duration::from_millis(20);
/// etcd keeps each value until it is compacted.
const LOAD_PAUSE: Duration = Duration::from_secs(10);
/// A stranger or a wrong name can cause a reading, and only this often.
const HASTY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
pub struct Founding {
    pub version: u32,
    #[serde(default)]
    pub id: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub key: String,
    pub address: String,
    /// What it advertised, or else listened on, when it had that address. It is not known until the member has said.
    pub bound: Option<String>,
    pub labels: Vec<String>,
}

#[derive(Default)]
pub struct Roster {
    pub id: Option<u64>,
    /// By name, each with the revision of its record.
    pub members: BTreeMap<String, (Member, i64)>,
    present: HashMap<Key, Presence>,
}

#[derive(Default)]
pub struct View {
    read: Option<Instant>,
    members: u32,
    /// The cluster in which this node's register is known to be open.
    opened: Option<u64>,
    lease: Option<(i64, String)>,
    load: Option<(Load, Instant)>,
}

pub fn member_key(name: &str) -> String {
    format!("roster/members/{name}")
}

impl Roster {
    pub fn read(etcd: &Etcd) -> Result<Self, Failure> {
        let (mut roster, records) = (Self::default(), etcd.list("roster")?);
        if let Some(record) = records.iter().find(|record| record.name == "founding") {
            let Founding { version, id } = from_json(&etcd.key(FOUNDING), &record.value)?;
            if version != VERSION {
                return Err(Failure::fault(format!(
                    "the cluster in etcd has format {version}, and this txn reads {VERSION}: upgrade txn"
                )));
            }
            roster.id = Some(id);
        }
        for record in records {
            let whole_key = etcd.key(&format!("roster/{}", record.name));
            match record.name.split_once('/') {
                Some(("members", name)) if cm::is_peer_name(name) => {
                    let member = from_json(&whole_key, &record.value)?;
                    roster.members.insert(name.into(), (member, record.revision));
                }
                Some(("present", key)) => {
                    let presence = from_json(&whole_key, &record.value)?;
                    roster.present.extend(Key::parse(key).map(|key| (key, presence)));
                }
                _ => {}
            }
        }
        Ok(roster)
    }

    pub fn name_of(&self, key: Key) -> Option<&String> {
        let key = key.to_string();
        self.members.iter().find(|(_, (member, _))| member.key == key).map(|(name, _)| name)
    }
}

impl Manager {
    pub(super) fn make_cluster_round(&self) -> Result<(), Failure> {
        let mut view = self.cluster.view.lock();
        let pause = (PAUSE_PER_MEMBER * view.members).max(ROUND / 2);
        match view.read.is_none_or(|time| time.elapsed() >= pause) {
            true => self.catch_up(&mut view),
            false => self.be_present(&*self.etcd()?, &mut view),
        }
    }

    /// Reads the roster now.
    pub(crate) fn refresh(&self) -> Result<(), Failure> {
        self.catch_up(&mut self.cluster.view.lock())
    }

    pub(crate) fn check_etcd(&self) -> Result<bool, Failure> {
        self.joining().map_or(Ok(false), |_| self.refresh().map(|()| true))
    }

    /// Reads it for one who has met an unknown name or key, and can do without.
    pub(crate) fn refresh_if_quick(&self) {
        let view = self.joining().and_then(|_| self.cluster.view.try_lock_for(ROUND / 2));
        if let Some(mut view) =
            view.filter(|it| it.read.is_some_and(|it| it.elapsed() > HASTY_PAUSE))
        {
            // The next round reports a failure.
            self.catch_up(&mut view).ok();
        }
    }

    fn catch_up(&self, view: &mut View) -> Result<(), Failure> {
        let etcd = self.etcd()?;
        view.read = None;
        self.be_present(&etcd, view)?;
        let mut roster = Roster::read(&etcd)?;
        let known = self.store.lock().state().cluster;
        let id = roster.id.filter(|id| Some(*id) == known).ok_or(Failure::fault(
            "etcd has lost this node's cluster: run `txn listen` with --etcd again to join what it has now, \
             or restore it, but only if no member has a transaction in doubt",
        ))?;
        if let Some(name) = roster.name_of(self.identity.key).cloned() {
            if view.opened != Some(id) {
                let register = Register { cluster: id, coordinator: self.identity.key.short() };
                let floor = decisions::floor_in(&etcd.exchange(&register.open())?);
                self.cluster.ballots.lock().start_from(floor);
                view.opened = Some(id);
            }
            self.describe_self(&etcd, &name, &mut roster)?;
        } else {
            roster = Roster::default();
        }
        let was_member = self.membership().is_some();
        self.take_in(&roster)?;
        (view.read, view.members) = (Some(Instant::now()), roster.members.len() as u32);
        if was_member || self.membership().is_none() { Ok(()) } else { self.catch_up(view) }
    }

    /// Brings this node's own record up to date.
    fn describe_self(&self, etcd: &Etcd, name: &str, roster: &mut Roster) -> Result<(), Failure> {
        let Some(listening) = self.store.lock().state().listening.clone() else { return Ok(()) };
        let Some(joining) = &listening.cluster else { return Ok(()) };
        let (member, revision) = roster.members.get_mut(name).expect("it was found there");
        let own = joining.advertised.as_ref().unwrap_or(&listening.address);
        let has_moved = member.bound.as_ref().is_some_and(|bound| bound != own);
        let wanted = Member {
            key: member.key.clone(),
            address: match has_moved || joining.advertised.is_some() {
                true => super::admission::own_address(&listening.address, joining),
                false => member.address.clone(),
            },
            bound: Some(own.clone()),
            labels: joining.labels.clone(),
        };
        if wanted != *member {
            let key = member_key(name);
            let put = Exchange::always([Operation::Put(key.clone(), to_json(&wanted))]);
            etcd.exchange(&Exchange { when: vec![Check::Unchanged(key, *revision)], ..put })?;
            *member = wanted;
        }
        Ok(())
    }

    fn be_present(&self, etcd: &Etcd, view: &mut View) -> Result<(), Failure> {
        if self.membership().is_none() {
            return Ok(());
        }
        let running = self.connection.processes()?.into_iter().map(|process| process.name);
        let mut services = Vec::from_iter(running.filter(|name| !services::is_built_in(name)));
        services.sort_unstable();
        view.load.take_if(|(_, time)| time.elapsed() >= LOAD_PAUSE);
        let (load, _) = *view.load.get_or_insert_with(|| (Load::here(0), Instant::now()));
        let presence = Presence { services, cores: load.cores, load: load.average };
        let key = format!("roster/present/{}", self.identity.key);
        etcd.lend(&key, &to_json(&presence), &mut view.lease)
    }

    pub(super) fn take_in(&self, roster: &Roster) -> Result<(), Failure> {
        let mut store = self.store.lock();
        let before = store.state().peers.clone();
        store.change(|state| state.take_members(&roster.members))?;
        for old in before {
            let links = || self.network.links_to(old.key).into_iter();
            match store.state().peer(old.key) {
                None => links().for_each(|link| link.end("was removed as a peer")),
                Some(new) if new.name == old.name => {}
                Some(new) => links().for_each(|link| link.name.lock().clone_from(&new.name)),
            }
        }
        drop(store);
        self.cluster.present.lock().clone_from(&roster.present);
        Ok(())
    }

    /// The peer that is called `word`, or else the members that have it as a label: those that are present
    /// first, and of those the idlest.
    pub(crate) fn select(self: &Arc<Self>, word: &str) -> Result<Vec<Peer>, Failure> {
        let find = || {
            let store = self.store.lock();
            let has_it = |peer: &&Peer| peer.has_label(word);
            match store.state().named(word) {
                Ok(peer) => vec![peer.clone()],
                Err(_) => store.state().peers.iter().filter(has_it).cloned().collect(),
            }
        };
        let mut found = find();
        if found.is_empty() {
            self.refresh_if_quick();
            found = find();
        }
        found.sort_by_cached_key(|peer| {
            let presence = self.presence_of(peer.key);
            presence.map_or(u32::MAX, |it| it.load / it.cores.max(1))
        });
        match (found.is_empty(), self.membership()) {
            (false, _) => Ok(found),
            (true, None) => Ok(vec![self.store.lock().state().named(word)?.clone()]),
            (true, Some(_)) => Err(Failure::mistake(format!(
                "no peer has {} as its name or as a label: see `txn peer list`",
                show(word.as_bytes())
            ))),
        }
    }
}

impl State {
    /// A peer that is no member keeps its name, so a member that has the same gets another here.
    fn take_members(&mut self, members: &BTreeMap<String, (Member, i64)>) {
        let keyed =
            members.iter().filter_map(|(name, (it, _))| Some((Key::parse(&it.key)?, name, it)));
        let keyed = Vec::from_iter(keyed);
        self.peers.retain(|it| it.labels.is_none() && keyed.iter().all(|(key, ..)| *key != it.key));
        let plain = Vec::from_iter(self.peers.iter().map(|peer| peer.name.clone()));
        for (key, name, Member { address, labels, .. }) in keyed {
            let name = match plain.contains(name) {
                true => format!("member-{:016x}", key.short()),
                false => name.clone(),
            };
            let (address, labels) = (Some(address.clone()), Some(labels.clone()));
            self.peers.push(Peer { name, key, address, is_address_fixed: true, labels });
        }
    }
}
