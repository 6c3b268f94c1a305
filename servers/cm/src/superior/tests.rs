//! A model check of the machine: every interleaving of one family with its peers, in which links break,
//! peers crash or abort by themselves, and this server crashes.

use std::collections::{HashSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};

use super::*;

const TOP: Tid = Tid::new(0, 0);
const CHILD: Tid = Tid::new(0, 1);

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
enum Stage {
    Running,
    InDoubt,
    Ended { has_committed: bool },
}

/// A bit for each of the two transactions whose work it holds.
type Work = u8;

#[derive(Clone, Debug, Hash)]
struct Peer {
    link: Option<LinkId>,
    orders: VecDeque<(Tid, Order)>,
    reports: VecDeque<(Tid, Report)>,
    /// The branch of the top-level transaction, and that of the child.
    branches: [(Stage, Work); 2],
    /// What was done here.
    work: Work,
    has_asked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
enum Phase {
    Promote,
    Prepare,
    Commit,
    Abort,
    Over,
}

#[derive(Clone, Debug, Hash)]
struct World {
    machine: Superior,
    peers: Vec<Peer>,
    phase: Phase,
    is_waiting: bool,
    logged: Option<Vec<Branch>>,
    has_child_committed: bool,
    /// The local manager has decided so.
    has_committed: bool,
    links: u64,
    faults_left: u8,
}

#[derive(Clone, Copy, Debug)]
enum Move {
    Tell,
    Overdue,
    Obey(usize),
    Hear(usize),
    Connect(usize),
    Ask(usize),
    Cut(usize),
    Die(usize, usize),
    Crash,
    /// Another voter refuses, or the owner aborts.
    Veto,
}

fn key(peer: usize) -> Key {
    Key([peer as u8; 32])
}

fn id(level: usize) -> Tid {
    Tid::new(9, level as u64)
}

impl World {
    /// For each peer: whether the top-level transaction and the child use it, and whether they write.
    fn new(uses: &[(bool, bool, bool)], faults_left: u8) -> Self {
        let has_child = uses.iter().any(|it| it.1);
        let mut world = Self {
            machine: Superior::default(),
            peers: Vec::new(),
            phase: if has_child { Phase::Promote } else { Phase::Prepare },
            is_waiting: false,
            logged: None,
            has_child_committed: false,
            has_committed: false,
            links: 0,
            faults_left,
        };
        for (index, &(top, child, writes)) in uses.iter().enumerate() {
            let [own, childs] = [u8::from(top && writes), u8::from(child && writes) << 1];
            let unused = Stage::Ended { has_committed: false };
            let branches =
                [(Stage::Running, own), (if child { Stage::Running } else { unused }, childs)];
            let (link, orders, reports, has_asked) = Default::default();
            world.peers.push(Peer {
                link,
                orders,
                reports,
                branches,
                work: own | childs,
                has_asked,
            });
            world.make(Move::Connect(index));
            let link = LinkId(world.links);
            for (level, tid) in [(top, TOP), (child, CHILD)].into_iter().enumerate() {
                if tid.0 {
                    world.step(Input::Spread { tid: tid.1, link, branch: id(level) });
                }
            }
        }
        world
    }

    fn moves(&self) -> Vec<Move> {
        let mut moves = vec![(!self.is_waiting && self.phase != Phase::Over, Move::Tell)];
        for (index, peer) in self.peers.iter().enumerate() {
            let asks =
                peer.link.is_some() && peer.branches[0].0 == Stage::InDoubt && !peer.has_asked;
            moves.push((!peer.orders.is_empty(), Move::Obey(index)));
            moves.push((!peer.reports.is_empty(), Move::Hear(index)));
            moves.push((peer.link.is_none(), Move::Connect(index)));
            // It asks again and again. It is enough that it does so once after all else has stopped.
            moves.push((
                asks && (self.phase == Phase::Over || self.faults_left == 0),
                Move::Ask(index),
            ));
        }
        moves.into_iter().filter_map(|(is_possible, it)| is_possible.then_some(it)).collect()
    }

    fn faults(&self) -> Vec<Move> {
        let mut faults = vec![Move::Crash];
        faults.extend(self.is_waiting.then_some(Move::Overdue));
        faults.extend(
            (!self.is_waiting && !self.has_committed && self.phase != Phase::Over)
                .then_some(Move::Veto),
        );
        for (index, peer) in self.peers.iter().enumerate().filter(|(_, it)| it.link.is_some()) {
            faults.push(Move::Cut(index));
            let running = (0..2).filter(|&level| peer.branches[level].0 == Stage::Running);
            faults.extend(running.map(|level| Move::Die(index, level)));
        }
        if self.faults_left > 0 { faults } else { Vec::new() }
    }

    fn make(&mut self, step: Move) {
        match step {
            Move::Tell => {
                self.is_waiting = true;
                self.has_committed |= self.phase == Phase::Commit;
                let (tid, step) = match self.phase {
                    Phase::Promote => (CHILD, Step::Promote { parent: TOP }),
                    Phase::Prepare => (TOP, Step::Prepare),
                    Phase::Commit => (TOP, Step::Commit),
                    _ if self.machine.parts.contains_key(&CHILD) => (CHILD, Step::Abort),
                    _ => (TOP, Step::Abort),
                };
                self.step(Input::Told { tid, step });
            }
            Move::Overdue => {
                [CHILD, TOP].into_iter().for_each(|tid| self.step(Input::Overdue { tid }))
            }
            Move::Obey(index) => self.peers[index].obey(),
            Move::Hear(index) => {
                let peer = &mut self.peers[index];
                let ((branch, report), link) =
                    (peer.reports.pop_front().unwrap(), peer.link.unwrap());
                self.step(Input::Heard { link, branch, report });
            }
            Move::Connect(index) => {
                self.links += 1;
                self.peers[index].link = Some(LinkId(self.links));
                self.step(Input::Up { link: LinkId(self.links), peer: key(index) });
            }
            Move::Ask(index) => {
                self.peers[index].has_asked = true;
                self.peers[index].reports.push_back((id(0), Report::InDoubt));
            }
            Move::Cut(index) => {
                let link = self.peers[index].cut().unwrap();
                self.step(Input::Down { link, failure: Failure::fault("cut") });
            }
            Move::Die(index, level) => {
                let peer = &mut self.peers[index];
                for level in (level..2)
                    .rev()
                    .filter(|&it| peer.branches[it].0 == Stage::Running)
                    .collect::<Vec<_>>()
                {
                    peer.branches[level].0 = Stage::Ended { has_committed: false };
                    peer.reports.push_back((id(level), Report::Died(Failure::fault("died"))));
                }
            }
            Move::Crash => {
                self.peers.iter_mut().for_each(|peer| _ = peer.cut());
                (self.machine, self.is_waiting) = (Superior::default(), false);
                self.phase = match self.logged.clone() {
                    Some(branches) => {
                        self.step(Input::Recovered { tid: TOP, branches });
                        if self.has_committed { Phase::Commit } else { Phase::Abort }
                    }
                    None => Phase::Over,
                };
            }
            Move::Veto => self.phase = Phase::Abort,
        }
    }

    fn step(&mut self, input: Input) {
        for action in self.machine.step(input) {
            match action {
                Action::Send { link, branch, order } => {
                    let peer = self.peers.iter_mut().find(|peer| peer.link == Some(link));
                    peer.into_iter().for_each(|peer| peer.orders.push_back((branch, order)));
                }
                Action::Answer { tid, answer } => self.take_answer(tid, answer),
                // These only hasten what happens anyway.
                Action::Abort { .. } | Action::Settle => {}
            }
        }
    }

    fn take_answer(&mut self, tid: Tid, answer: Answer) {
        assert!(std::mem::take(&mut self.is_waiting), "an answer came unasked");
        let answer = match (self.phase, answer) {
            (Phase::Abort, Answer::Unreached(_)) => Answer::Done,
            (_, answer) => answer,
        };
        self.phase = match (self.phase, answer) {
            (Phase::Promote, answer) => {
                self.has_child_committed = answer == Answer::Done;
                Phase::Prepare
            }
            (Phase::Prepare, Answer::Prepared(branches)) if branches.is_empty() => {
                self.has_committed = true;
                Phase::Over
            }
            (Phase::Prepare, Answer::Prepared(branches)) => {
                self.logged = Some(branches);
                Phase::Commit
            }
            (Phase::Commit, Answer::Unreached(_)) => Phase::Commit,
            (Phase::Abort, Answer::Done) if tid == CHILD => Phase::Abort,
            (Phase::Commit | Phase::Abort, Answer::Done) | (Phase::Prepare, Answer::Failed(_)) => {
                self.logged = None;
                if self.phase == Phase::Commit {
                    self.check_outcome();
                }
                Phase::Over
            }
            other => panic!("{other:?}"),
        };
    }

    fn check_outcome(&self) {
        let promised = u8::from(self.has_committed) * (1 | u8::from(self.has_child_committed) << 1);
        for Peer { branches: [(stage, held), _], work, .. } in &self.peers {
            let kept = if *stage == (Stage::Ended { has_committed: true }) { *held } else { 0 };
            assert_eq!(kept, work & promised, "it is not atomic");
        }
    }
}

impl Peer {
    /// What has prepared outlives a crash, so this is one too.
    fn cut(&mut self) -> Option<LinkId> {
        (self.orders, self.reports, self.has_asked) = Default::default();
        for (stage, _) in self.branches.iter_mut().filter(|(stage, _)| *stage == Stage::Running) {
            *stage = Stage::Ended { has_committed: false };
        }
        self.link.take()
    }

    fn obey(&mut self) {
        let (branch, order) = self.orders.pop_front().unwrap();
        let (level, lost) = (branch.number() as usize, Failure::fault("lost"));
        let (stage, work) = self.branches[level];
        let (next, report) = match (order, stage) {
            (Order::Promote, Stage::Running) => {
                self.branches[0].1 |= work;
                (Stage::Ended { has_committed: true }, Report::Promoted(Ok(id(0))))
            }
            (Order::Promote, _) => (stage, Report::Promoted(Err(lost))),
            (Order::Prepare(_), Stage::Running) if work == 0 => {
                (Stage::Ended { has_committed: true }, Report::Voted(Vote::ReadOnly))
            }
            (Order::Prepare(_), Stage::Running) => {
                (Stage::InDoubt, Report::Voted(Vote::Recoverable))
            }
            (Order::Prepare(_), _) => (stage, Report::Voted(Vote::Abort(lost))),
            (Order::Commit, Stage::Running) => panic!("a commit came before the vote"),
            (_, Stage::Ended { .. }) => (stage, Report::Finished(Ok(()))),
            _ => (Stage::Ended { has_committed: order == Order::Commit }, Report::Finished(Ok(()))),
        };
        self.branches[level].0 = next;
        self.reports.push_back((branch, report));
    }
}

/// Returns how the runs have ended: whether the top-level transaction and the child committed.
fn explore(world: World, seen: &mut HashSet<u64>, ends: &mut HashSet<(bool, bool)>) {
    let mut hasher = DefaultHasher::new();
    world.hash(&mut hasher);
    if !seen.insert(hasher.finish()) {
        return;
    }
    let moves = world.moves();
    for (step, cost) in
        moves.iter().map(|it| (*it, 0)).chain(world.faults().into_iter().map(|it| (it, 1)))
    {
        let mut next = world.clone();
        next.make(step);
        next.faults_left -= cost;
        if world.phase != Phase::Over && next.phase == Phase::Over {
            next.peers.iter_mut().for_each(|peer| peer.has_asked = false);
        }
        explore(next, seen, ends);
    }
    if moves.is_empty() {
        assert_eq!(
            (world.phase, world.machine.parts.len()),
            (Phase::Over, 0),
            "it never ends: {world:#?}"
        );
        assert!(
            world.peers.iter().all(|peer| peer.branches[0].0 != Stage::InDoubt),
            "a doubt remains"
        );
        world.check_outcome();
        ends.insert((world.has_committed, world.has_child_committed));
    }
}

#[test]
fn the_model_of_a_family_on_two_peers_is_atomic_and_ends_whatever_fails() {
    let faults =
        std::env::var("TXN_TEST_FAULTS").map_or(2, |faults| faults.parse::<u8>().unwrap() + 1);
    let (writer, reader) = ((true, false, true), (true, false, false));
    let (both, only_child) = ((true, true, true), (false, true, true));
    let (mut states, mut ends) = (0, HashSet::new());
    for uses in
        [[writer, writer], [writer, reader], [both, only_child], [writer, only_child], [both, both]]
    {
        let (mut seen, mut faultless) = (HashSet::new(), HashSet::new());
        explore(World::new(&uses, 0), &mut HashSet::new(), &mut faultless);
        assert_eq!(Vec::from_iter(faultless), [(true, uses[1].1)]);
        explore(World::new(&uses, faults), &mut seen, &mut ends);
        states += seen.len();
    }
    println!("two peers, {faults} faults: {states} states");
    assert_eq!(ends.len(), 4, "the search missed a mix of outcomes");
}
