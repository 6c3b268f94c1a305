//! Telling an *orphan*, a transaction that runs on although it can no longer commit, before it sees what
//! others have done with the locks that it has lost. The rules are Walker's, and have no I/O and no clock.
//!
//! Each transaction depends on [`Part`]s: its ancestors, and the branches that they and it have. Each
//! node has [`Notes`] of parts that have aborted and of nodes that have restarted. They go ahead of every
//! message, so they reach a node before any effect of the lost locks does.
//!
//! A branch lives only as long as its superior renews its [lease](LEASE). So a note can be dropped once
//! all that it could condemn has either heard of the loss or run out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use libtx::Tid;
use serde::{Deserialize, Serialize};

use crate::identity::Key;
use crate::link::{LinkId, SILENCE};

pub const LEASE: Duration = Duration::from_secs(30);
/// Each node on the way down can add this to the age of a lease.
pub const RENEWAL_PAUSE: Duration = Duration::from_secs(1);
/// How many links a branch may be from where its transaction began.
pub const MAX_HOPS: u8 = 12;
/// The news of a loss climbs each link within [`SILENCE`], and then no lease is renewed.
pub const NOTE_LIFE: Duration = LEASE.saturating_add(SILENCE.saturating_mul(MAX_HOPS as u32));
/// Every link has had a beat by then.
const RETRACTION_LIFE: Duration = Duration::from_secs(3);
/// Beyond these, a peer's notes are dropped. Its orphans still cannot commit.
const MAX_NOTES: usize = 100_000;
/// They fit a frame.
const MAX_TIDINGS: usize = 2 * MAX_NOTES;

/// One run of a node's communication manager.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Life {
    node: u64,
    crashes: u64,
}

impl Life {
    pub fn new(node: Key, crashes: u64) -> Self {
        Self { node: node.short(), crashes }
    }

    pub fn node(self) -> u64 {
        self.node
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Part {
    pub tid: Tid,
    pub life: Life,
}

/// What a superior says of one of its transactions, for the branches that stand for that.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Standing {
    pub origin: Tid,
    /// Apart from those of its ancestors on that node.
    pub parts: Vec<Part>,
    /// The end of the lease, by the subordinate's clock.
    pub until: Duration,
    pub hops: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Note {
    Aborted(Tid),
    /// All that the node had in earlier lives is lost.
    Restarted(Life),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Tiding {
    /// With the time for which it is to be kept.
    Note(Note, Duration),
    /// Every branch of this transaction has acknowledged its abort, so it has no orphans.
    Retraction(Tid),
}

/// Times are by the node's own clock.
#[derive(Clone, Default)]
pub struct Notes {
    /// By number, which is the order in which they are told.
    entries: BTreeMap<u64, Entry>,
    last_number: u64,
    /// No link has been told of a later one.
    last_told: u64,
    numbers: BTreeMap<Note, u64>,
    expiries: BTreeSet<(Duration, u64)>,
}

#[derive(Clone)]
struct Entry {
    note: Note,
    expiry: Duration,
    /// It is not told back there.
    source: Option<LinkId>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Lasting,
    Retractable,
    /// Of the entry that had this number.
    Retraction(u64),
}

impl Notes {
    /// For a loss on this node, before the locks that it frees can be of use to anyone on a peer.
    pub fn note(&mut self, note: Note, now: Duration) {
        self.add(note, now + NOTE_LIFE, None, Kind::Lasting);
    }

    /// The same for a transaction whose only orphans would be its own branches.
    pub fn note_abort(&mut self, tid: Tid, now: Duration) {
        self.add(Note::Aborted(tid), now + NOTE_LIFE, None, Kind::Retractable);
    }

    /// All of those have acknowledged it.
    pub fn retract(&mut self, tid: Tid, now: Duration) {
        self.take_back(tid, None, now);
    }

    /// Says whether there is anything new that could condemn a transaction.
    pub fn hear(&mut self, tidings: &[Tiding], source: Option<LinkId>, now: Duration) -> bool {
        self.expire(now);
        let mut is_news = false;
        for &tiding in tidings {
            match tiding {
                Tiding::Note(note, left) if self.entries.len() < MAX_NOTES => {
                    is_news |= self.add(note, now + left.min(NOTE_LIFE), source, Kind::Retractable);
                }
                Tiding::Note(..) => {}
                Tiding::Retraction(tid) => self.take_back(tid, source, now),
            }
        }
        is_news
    }

    /// What must go ahead of the next message on `link`, or into the log. `told` is that one's place.
    pub fn tell(&mut self, told: &mut u64, link: Option<LinkId>, now: Duration) -> Vec<Tiding> {
        self.expire(now);
        let before = std::mem::replace(told, self.last_number);
        self.last_told = self.last_number;
        let news = self.entries.range(before + 1..).map(|(_, entry)| entry);
        let tiding = |entry: &Entry| match (entry.kind, entry.note) {
            _ if link.is_some() && entry.source == link => None,
            (Kind::Retraction(number), Note::Aborted(tid)) => {
                (number <= before).then_some(Tiding::Retraction(tid))
            }
            (_, note) => Some(Tiding::Note(note, entry.expiry - now)),
        };
        news.filter_map(tiding).take(MAX_TIDINGS).collect()
    }

    pub fn condemn(&self, parts: &[Part]) -> bool {
        let is_lost = |&Part { tid, life }: &Part| {
            let mut later = self.numbers.range(Note::Restarted(life)..).map(|(note, _)| *note);
            let next = later.find(|note| *note != Note::Restarted(life));
            self.numbers.contains_key(&Note::Aborted(tid))
                || matches!(next, Some(Note::Restarted(next)) if next.node == life.node)
        };
        !self.numbers.is_empty() && parts.iter().any(is_lost)
    }

    pub fn count(&mut self, now: Duration) -> usize {
        self.expire(now);
        self.numbers.len()
    }

    fn add(&mut self, note: Note, expiry: Duration, source: Option<LinkId>, kind: Kind) -> bool {
        let Some(number) = self.numbers.get(&note) else {
            let number = self.enter(Entry { note, expiry, source, kind });
            self.numbers.insert(note, number);
            return true;
        };
        if kind == Kind::Lasting {
            self.entries.get_mut(number).expect("a number has its entry").kind = kind;
        }
        false
    }

    fn take_back(&mut self, tid: Tid, source: Option<LinkId>, now: Duration) {
        let note = Note::Aborted(tid);
        let number = self.numbers.get(&note).copied();
        let Some(number) = number.filter(|it| self.entries[it].kind == Kind::Retractable) else {
            return;
        };
        self.remove(number);
        if number <= self.last_told {
            self.enter(Entry {
                note,
                expiry: now + RETRACTION_LIFE,
                source,
                kind: Kind::Retraction(number),
            });
        }
    }

    fn enter(&mut self, entry: Entry) -> u64 {
        self.last_number += 1;
        self.expiries.insert((entry.expiry, self.last_number));
        self.entries.insert(self.last_number, entry);
        self.last_number
    }

    fn remove(&mut self, number: u64) {
        let entry = self.entries.remove(&number).expect("a number has its entry");
        self.expiries.remove(&(entry.expiry, number));
        if !matches!(entry.kind, Kind::Retraction(_)) {
            self.numbers.remove(&entry.note);
        }
    }

    fn expire(&mut self, now: Duration) {
        while let Some(&(_, number)) = self.expiries.first().filter(|(expiry, _)| *expiry <= now) {
            self.remove(number);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Nodes by index, any two of which have a link.
    #[derive(Clone, Default)]
    struct Nodes {
        notes: HashMap<u8, Notes>,
        told: HashMap<(u8, u8), u64>,
        now: Duration,
    }

    impl Nodes {
        fn at(&mut self, node: u8) -> &mut Notes {
            self.notes.entry(node).or_default()
        }

        /// Any message. Returns how much rode on it.
        fn send(&mut self, from: u8, to: u8) -> usize {
            let (now, told) = (self.now, self.told.entry((from, to)).or_default());
            let tidings =
                self.notes.entry(from).or_default().tell(told, Some(LinkId(to.into())), now);
            self.at(to).hear(&tidings, Some(LinkId(from.into())), now);
            tidings.len()
        }
    }

    fn part(node: u8, crashes: u64, number: u64) -> Part {
        Part { tid: Tid::new(node.into(), number), life: Life::new(Key([node; 32]), crashes) }
    }

    #[test]
    fn a_restart_condemns_only_that_nodes_earlier_lives() {
        let mut notes = Notes::default();
        notes.note(Note::Restarted(part(5, 3, 0).life), Duration::ZERO);
        let is_condemned = |node, crashes| notes.condemn(&[part(9, 0, 1), part(node, crashes, 1)]);
        assert!(is_condemned(5, 0) && is_condemned(5, 2));
        assert!(
            !is_condemned(5, 3)
                && !is_condemned(5, 4)
                && !is_condemned(4, 0)
                && !is_condemned(6, 0)
        );
    }

    #[test]
    fn a_note_outlasts_every_lease_wherever_it_travels_and_is_then_dropped() {
        let (mut nodes, lost) = (Nodes::default(), part(0, 0, 1));
        nodes.at(0).note_abort(lost.tid, Duration::ZERO);
        for hop in 0..10 {
            nodes.now += 10 * SECOND;
            assert_eq!(
                (nodes.send(hop, hop + 1), nodes.send(hop, hop + 1), nodes.send(hop + 1, hop)),
                (1, 0, 0)
            );
        }
        assert_eq!(nodes.at(10).count(NOTE_LIFE - SECOND), 1);
        assert!(nodes.at(10).condemn(&[lost]));
        assert_eq!((0..=10).map(|node| nodes.at(node).count(NOTE_LIFE)).sum::<usize>(), 0);
    }

    #[test]
    fn the_loss_of_a_branch_is_not_retracted_with_the_abort_of_its_own_branches() {
        let (mut notes, branch) = (Notes::default(), part(0, 0, 1));
        notes.note_abort(branch.tid, SECOND);
        notes.note(Note::Aborted(branch.tid), SECOND);
        notes.retract(branch.tid, SECOND);
        assert!(notes.condemn(&[branch]));
    }

    /// Tries every series of `steps` messages among three nodes. `informed` has a bit for each node that
    /// could have learned of the abort on node 0, and so of its effects. Returns how many states it saw.
    fn explore(nodes: &Nodes, informed: u8, is_retracted: bool, steps: u8) -> usize {
        let (lost, bystander) = (part(0, 0, 1), part(0, 0, 2));
        for (node, notes) in &nodes.notes {
            assert!(is_retracted || notes.condemn(&[lost]) == (informed >> node & 1 == 1));
            assert!(!notes.condemn(&[bystander]));
        }
        let Some(steps) = steps.checked_sub(1) else { return 1 };
        let mut states = 1;
        for (from, to) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
            let mut next = nodes.clone();
            next.send(from, to);
            states += explore(&next, informed | (informed >> from & 1) << to, is_retracted, steps);
        }
        if !is_retracted {
            let mut next = nodes.clone();
            next.at(0).retract(lost.tid, nodes.now);
            states += explore(&next, informed, true, steps);
        }
        states
    }

    #[test]
    fn the_model_of_three_nodes_has_the_note_wherever_an_effect_of_the_abort_can_be() {
        let mut nodes = Nodes::default();
        nodes.at(0).note_abort(part(0, 0, 1).tid, Duration::ZERO);
        println!("{} states", explore(&nodes, 1, false, 6));
    }

    /// Five nodes abort ten transactions a second. Returns the most entries and the longest tidings in
    /// the second and in the last thousand.
    fn load(is_acknowledged: impl Fn(u64) -> bool) -> [(usize, usize); 2] {
        let (mut nodes, mut peaks) = (Nodes::default(), [(0, 0); 10]);
        for number in 0..10_000 {
            nodes.now += SECOND / 10;
            let (now, home, tid) = (nodes.now, (number % 5) as u8, Tid::new(0, number));
            nodes.at(home).note_abort(tid, now);
            let mut longest = 0;
            for other in (0..5).filter(|&other| other != home) {
                longest = longest.max(nodes.send(home, other)).max(nodes.send(other, home));
            }
            if is_acknowledged(number) {
                nodes.at(home).retract(tid, now);
            }
            let peak = &mut peaks[number as usize / 1000];
            *peak = (peak.0.max(nodes.at(home).entries.len()), peak.1.max(longest));
        }
        [peaks[1], peaks[9]]
    }

    #[test]
    fn the_size_is_flat_over_ten_thousand_aborts() {
        let [early, late] = load(|_| true);
        assert!(early == late && late.0 <= 60 && late.1 <= 10, "{early:?} {late:?}");
        let [early, late] = load(|_| false);
        let lifetime = 10 * NOTE_LIFE.as_secs() as usize;
        assert!(early == late && late.0 <= lifetime && late.1 <= 5, "{early:?} {late:?}");
    }
}
