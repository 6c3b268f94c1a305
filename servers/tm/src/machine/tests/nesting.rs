//! Families of transactions: a few stories, and every interleaving in a model of the node. Nothing
//! of a child is logged, so the model leaves crashes of the manager to `world`.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};

use libtx::services::tm::MAX_DEPTH;

use super::*;

fn tid(index: usize) -> Tid {
    Tid::new(1, 41 + index as u64)
}

fn index(tid: Tid) -> usize {
    (tid.number() - 41) as usize
}

fn begin(tid: Tid, parent: Option<Tid>) -> Input {
    Input::Begin { tid, parent, owner: OWNER, pid: 9, label: String::new(), now: UNIX_EPOCH }
}

#[test]
fn only_a_running_transaction_above_the_depth_limit_takes_children() {
    let mut story = Story::begin(&[FS]);
    for depth in 1..=MAX_DEPTH {
        assert_eq!(story.0.check_parent(tid(depth - 1)), Ok(()));
        story.step(begin(tid(depth), Some(tid(depth - 1))));
    }
    assert_eq!(story.0.list()[1].parent, Some(TID));
    assert!(story.0.check_parent(tid(MAX_DEPTH)).unwrap_err().message.contains("at most 32 deep"));
    assert_eq!(story.step(COMMIT), [notify("fs", Notice::Prepare)]);
    for ended in [TID, tid(1), tid(99)] {
        assert!(story.0.check_parent(ended).unwrap_err().message.contains("is not running"));
    }
}

#[test]
fn a_refusal_aborts_the_parent_only_if_a_server_has_promoted() {
    for refuser in ["a", "b"] {
        let (mut story, child, no) = (Story::begin(&[]), tid(1), Failure::conflict("no"));
        story.step(begin(child, Some(TID)));
        for service in ["a", "b"] {
            story.up(service);
            story.report(Report::Joined { tid: child, service: service.into(), class: FS.1 });
        }
        story.step(Input::Commit { call: CALL, tid: child, from: OWNER });
        let mut answer = |service: &str| {
            let refusal = Answer::Vote(Vote::Abort(no.clone()));
            let answer = if service == refuser { refusal } else { Answer::Done };
            story.report(Report::Answered { tid: child, service: service.into(), answer })
        };
        answer("a");
        assert!(answer("b").contains(&reply(Outcome::Aborted(Some(no.clone())))));
        let expected = if refuser == "a" { State::Running } else { State::Aborting };
        assert_eq!(story.state(), Some(expected));
    }
}

const SERVERS: [(&str, Class); 3] = [AT_START, FS, ("last", Class::OnePhase(Timing::AfterOthers))];

#[derive(Clone, Copy, Debug)]
enum Move {
    Take,
    Commit(usize),
    Serve(usize),
    Abort(usize),
    Doom(usize),
    Refuse(usize),
    Die(usize),
}

/// Whose work a server holds, for each transaction in which it has a part.
type Parts = BTreeMap<usize, BTreeSet<usize>>;

#[derive(Clone, Default, Hash)]
struct World {
    machine: Machine,
    parents: Vec<Option<usize>>,
    inputs: VecDeque<Input>,
    notices: [VecDeque<(usize, Notice)>; 3],
    parts: [Parts; 3],
    dead: [bool; 3],
    /// Each server that a transaction used, with that transaction.
    work: BTreeSet<(usize, usize)>,
    permanent: BTreeSet<(usize, usize)>,
    asked: BTreeSet<usize>,
    committed: BTreeMap<usize, bool>,
    faults_left: u8,
}

impl World {
    /// Each transaction has its parent, and the servers that it has used.
    fn new(family: &[(Option<usize>, &[usize])], faults_left: u8) -> Self {
        let mut world = Self { faults_left, ..Self::default() };
        for (service, _) in SERVERS {
            world.report(Report::ServerUp { service: service.into() });
        }
        for (it, &(parent, servers)) in family.iter().enumerate() {
            world.parents.push(parent);
            world.inputs.push_back(begin(tid(it), parent.map(tid)));
            for &server in servers {
                let (service, class) = SERVERS[server];
                world.report(Report::Joined { tid: tid(it), service: service.into(), class });
                world.parts[server].insert(it, [it].into());
                world.work.extend((server != 0).then_some((server, it)));
            }
        }
        while !world.inputs.is_empty() {
            world.make(Move::Take);
        }
        world
    }

    fn report(&mut self, report: Report) {
        self.inputs.push_back(Input::Report(report));
    }

    fn moves(&self) -> Vec<Move> {
        let mut moves = Vec::from_iter(self.inputs.front().map(|_| Move::Take));
        moves.extend((0..3).filter(|&it| !self.notices[it].is_empty()).map(Move::Serve));
        // An owner's request meets every state of the machine without queueing behind others.
        if self.inputs.is_empty() {
            let silent = (0..self.parents.len()).filter(|it| !self.asked.contains(it));
            moves.extend(silent.map(Move::Commit));
        }
        moves
    }

    fn faults(&self) -> Vec<Move> {
        if self.faults_left == 0 {
            return Vec::new();
        }
        let undecided = (0..self.parents.len()).filter(|it| !self.committed.contains_key(it));
        let mut faults: Vec<_> =
            undecided.flat_map(|it| [Move::Abort(it), Move::Doom(it)]).collect();
        for server in (0..3).filter(|&server| !self.dead[server]) {
            faults.push(Move::Die(server));
            if let Some((_, Notice::Promote { .. })) = self.notices[server].front() {
                faults.push(Move::Refuse(server));
            }
        }
        faults
    }

    fn make(&mut self, step: Move) {
        let (call, failure) = (Call(99), Failure::fault(""));
        self.faults_left -=
            u8::from(!matches!(step, Move::Take | Move::Commit(_) | Move::Serve(_)));
        match step {
            Move::Take => {
                let input = self.inputs.pop_front().unwrap();
                self.machine.step(input).into_iter().for_each(|action| self.act(action));
            }
            Move::Commit(it) => {
                self.asked.insert(it);
                let call = Call(it as u64);
                self.inputs.push_back(Input::Commit { call, tid: tid(it), from: OWNER });
            }
            Move::Serve(server) => self.serve(server, None),
            Move::Refuse(server) => self.serve(server, Some(failure)),
            Move::Abort(it) => {
                self.inputs.push_back(Input::Abort {
                    call,
                    tid: tid(it),
                    from: STRANGER,
                    failure: None,
                });
            }
            Move::Doom(it) => self.inputs.push_back(Input::Doom { call, tid: tid(it), failure }),
            Move::Die(server) => {
                (self.notices[server], self.parts[server]) = Default::default();
                self.dead[server] = true;
                self.report(Report::ServerDown { service: SERVERS[server].0.into() });
            }
        }
    }

    fn line(&self, it: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(it), |&it| self.parents[it])
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Order(Order::Seal { tid } | Order::Revoke { tid, .. }) => {
                self.report(Report::Sealed { tid });
            }
            Action::Order(Order::Notify { tid, service, notice }) => {
                let mut holders = self.parts.iter().flat_map(Parts::keys);
                let below = |other: &usize| self.line(*other).skip(1).any(|it| it == index(tid));
                assert!(!holders.any(below), "a parent's server heard before a child had ended");
                if let Notice::Promote { .. } = notice {
                    assert!(!self.parts[0].contains_key(&index(tid)), "at-start was overtaken");
                    let mut pending = self.notices.iter().flatten();
                    assert!(pending.all(|(_, other)| *other != notice), "two promote at once");
                }
                let server = SERVERS.iter().position(|(name, _)| *name == service).unwrap();
                self.notices[server].extend((!self.dead[server]).then_some((index(tid), notice)));
            }
            Action::Force { tid, .. } => {
                assert_eq!(tid, TID, "a child forced the log");
                self.inputs.push_back(FORCED);
            }
            Action::Reply(Call(it @ ..99), Reply::Outcome(outcome)) => {
                self.committed.insert(it as usize, outcome == Outcome::Committed);
                self.inputs.push_back(Input::Forget { tid: tid(it as usize), from: OWNER });
            }
            _ => {}
        }
    }

    fn serve(&mut self, server: usize, refusal: Option<Failure>) {
        let (it, notice) = self.notices[server].pop_front().unwrap();
        let parts = &mut self.parts[server];
        let answer = if notice == Notice::Prepare {
            assert_eq!(it, 0, "a child was prepared");
            Answer::Vote(Vote::Volatile)
        } else {
            let work = parts.remove(&it).expect("a server is told once");
            match notice {
                Notice::Promote { parent } if refusal.is_none() => {
                    assert_eq!(Some(index(parent)), self.parents[it]);
                    parts.entry(index(parent)).or_default().extend(work);
                }
                Notice::Commit => self.permanent.extend(work.iter().map(|&it| (server, it))),
                _ => {}
            }
            refusal.map_or(Answer::Done, |failure| Answer::Vote(Vote::Abort(failure)))
        };
        self.report(Report::Answered { tid: tid(it), service: SERVERS[server].0.into(), answer });
    }

    /// Work is permanent just if its transaction and all above it committed. A volatile server
    /// that dies after the decision loses its part.
    fn check_end(&self) {
        assert_eq!(self.committed.len(), self.parents.len(), "an owner waits for ever");
        assert!(self.machine.known() == 0 && self.parts.iter().all(Parts::is_empty));
        for &(server, it) in &self.work {
            let promised = self.line(it).all(|it| self.committed[&it]);
            let permanent = self.permanent.contains(&(server, it));
            assert!(permanent == promised || (promised && self.dead[server]), "it is not atomic");
        }
    }
}

#[test]
fn every_interleaving_of_a_family_with_a_fault_anywhere_is_atomic() {
    let families: [&[(Option<usize>, &[usize])]; 3] = [
        &[(None, &[0, 1]), (Some(0), &[0, 1, 2])],
        &[(None, &[]), (Some(0), &[1, 2]), (Some(0), &[1, 2])],
        &[(None, &[1]), (Some(0), &[]), (Some(1), &[1, 2])],
    ];
    for family in families {
        let (mut seen, mut outcomes) = (HashSet::new(), HashSet::new());
        let mut unexplored = vec![World::new(family, 1)];
        while let Some(world) = unexplored.pop() {
            let moves = world.moves();
            if moves.is_empty() {
                world.check_end();
                outcomes.insert(world.committed.clone());
            }
            for step in moves.into_iter().chain(world.faults()) {
                let mut next = world.clone();
                next.make(step);
                if seen.insert(exploration::hash(&next)) {
                    unexplored.push(next);
                }
            }
        }
        assert_eq!(outcomes.len(), 1 << family.len(), "the search missed a mix of outcomes");
    }
}
