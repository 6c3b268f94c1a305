//! One node: the two machines, and in miniature what stands around them. That is the broker, the log, a
//! server with data, and the communication manager's part as a server and as a subordinate.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::UNIX_EPOCH;

use libtx::services::tm::{self, Ballot, State};
use libtx::wire::{self, Answer, Notice};
use libtx::{Class, Endpoint, Failure, Outcome, Tid, Vote};
use txn_cm::protocol::{self as cm, Branch, Key, LinkId, Offer, Order, Report, Step, Superior};
use txn_tm::protocol::{Action, Call, CommitRecord, Input, Machine, Reply};

const CM: &str = "cm";
const DATA: &str = "data";
const OWNER: Endpoint = Endpoint(1);

#[derive(Clone, Debug, Hash)]
pub enum Message {
    Order(Tid, Order),
    Report(Tid, Report),
}

#[derive(Clone, Debug, Hash)]
pub enum Event {
    Tm(Input),
    Cm(cm::Input),
    Notice(Tid, String, Notice),
    Arrival(LinkId, Key, Message),
    /// A message that had to wait for the log.
    Send(LinkId, Message),
    /// The owner of the top-level transaction asks for commit.
    Commit(Tid),
    /// Anyone asks for an abort.
    Veto(Tid),
    /// etcd's answer to a proposal: whether it has committed.
    Verdict(Proposal, bool),
}

/// A question to etcd about a transaction of the node that asks.
#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Proposal {
    pub tid: Tid,
    pub ballot: Ballot,
    pub commit: bool,
    /// The key of the superior, if it is the communication manager that asks, and not the transaction manager.
    superior: Option<String>,
}

#[derive(Clone, Debug, Default, Hash)]
pub struct Log {
    decisions: BTreeMap<Tid, CommitRecord>,
    branches: BTreeMap<Tid, Vec<Branch>>,
    /// Whether each transaction's data is committed, or only prepared.
    pub data: BTreeMap<Tid, bool>,
}

/// Who waits for the manager.
#[derive(Clone, Debug, Hash)]
enum Caller {
    Owner(Tid),
    Superior(LinkId, Tid, Order),
    Nobody,
}

/// The communication manager as a server, which takes the steps of a transaction one at a time.
#[derive(Clone, Debug, Default, Hash)]
struct Steps {
    current: Option<Notice>,
    later: VecDeque<Notice>,
}

#[derive(Clone, Debug, Default, Hash)]
pub struct Node {
    tm: Machine,
    cm: Superior,
    pub events: VecDeque<Event>,
    pub written: Log,
    pub durable: Log,
    /// They follow the next sync.
    pub forced: Vec<Event>,
    /// What it has sent, for the world to take.
    pub outbox: Vec<(LinkId, Message)>,
    pub proposals: Vec<Proposal>,
    /// What each transaction is to offer its branches.
    pub offers: BTreeMap<Tid, Offer>,
    /// Those whose data server, like a guardian with a standby, binds them to their ballots.
    pub shipped: BTreeSet<Tid>,
    /// The peers' branches that have not voted.
    branches: BTreeMap<Tid, LinkId>,
    /// Whether the data server has written or only read, for each transaction that has not voted.
    working: BTreeMap<Tid, bool>,
    steps: BTreeMap<Tid, Steps>,
    callers: BTreeMap<Call, Caller>,
    /// What the owner of the top-level transaction was told.
    pub outcome: Option<Outcome>,
}

fn lost() -> Failure {
    Failure::fault("")
}

impl Node {
    /// Also after a crash, which keeps the `log`.
    pub fn start(log: Log, outcome: Option<Outcome>) -> Self {
        let mut node =
            Self { written: log.clone(), durable: log.clone(), outcome, ..Self::default() };
        for (tid, record) in log.decisions {
            node.events
                .extend([Input::Recovered { tid, record }, Input::Expired { tid }].map(Event::Tm));
        }
        [CM, DATA]
            .into_iter()
            .for_each(|it| node.report(wire::Report::ServerUp { service: it.into() }));
        for (tid, branches) in log.branches {
            node.steps.entry(tid).or_default();
            node.events.push_front(Event::Cm(cm::Input::Recovered { tid, branches }));
            node.events.push_back(Event::Tm(Input::Resolve { tid, service: CM.into() }));
        }
        let prepared = log.data.into_iter().filter(|(_, is_committed)| !is_committed);
        node.events.extend(
            prepared.map(|(tid, _)| Event::Tm(Input::Resolve { tid, service: DATA.into() })),
        );
        node
    }

    /// Begins a transaction, as a branch if it has come over a `link`, and uses the data.
    pub fn begin(&mut self, tid: Tid, link: Option<LinkId>, writes: bool) {
        let begin = Input::Begin {
            tid,
            parent: None,
            owner: OWNER,
            pid: 1,
            label: String::new(),
            terms: Default::default(),
            now: UNIX_EPOCH,
        };
        self.events.push_back(Event::Tm(begin));
        self.report(wire::Report::Joined { tid, service: DATA.into(), class: Class::TwoPhase });
        self.working.insert(tid, writes);
        self.branches.extend(link.map(|link| (tid, link)));
    }

    pub fn spread(&mut self, tid: Tid, link: LinkId, branch: Tid) {
        if self.steps.insert(tid, Steps::default()).is_none() {
            self.report(wire::Report::Joined { tid, service: CM.into(), class: Class::TwoPhase });
        }
        self.events.push_back(Event::Cm(cm::Input::Spread { tid, link, branch }));
    }

    pub fn sync(&mut self) {
        self.durable = self.written.clone();
        self.events.extend(self.forced.drain(..));
    }

    pub fn has(&self, tid: Tid, state: impl Fn(&State) -> bool) -> bool {
        self.tm.list().iter().any(|open| open.tid == tid && state(&open.state))
    }

    /// Turns to etcd, if `tid` is in doubt and bound to a ballot.
    pub fn appeal(&self, tid: Tid) -> Option<Proposal> {
        let open =
            self.tm.list().into_iter().find(|it| it.tid == tid && it.state == State::InDoubt)?;
        let superior = open.superior?;
        Some(Proposal {
            tid,
            ballot: superior.ballot?,
            commit: superior.is_etcd(),
            superior: Some(superior.key),
        })
    }

    /// Those whose decisions a sweep must leave. It forces the log.
    pub fn needed_ballots(&mut self) -> Option<Vec<Ballot>> {
        // A question to the manager waits for its recovery.
        self.events.is_empty().then(|| {
            self.sync();
            self.tm.ballots()
        })
    }

    /// Whether the communication manager waits for peers to answer a commit or an abort.
    pub fn is_telling(&self, tid: Tid) -> bool {
        self.steps
            .get(&tid)
            .is_some_and(|it| matches!(it.current, Some(Notice::Commit | Notice::Abort)))
    }

    /// Whether it holds no lock, no doubt and no record.
    pub fn is_clean(&self) -> bool {
        let Log { decisions, branches, data } = &self.written;
        (self.tm.known()
            + self.cm.transactions().count()
            + self.working.len()
            + self.branches.len())
            == 0
            && decisions.is_empty()
            && branches.is_empty()
            && data.values().all(|is_committed| *is_committed)
    }

    pub fn work(&mut self) {
        match self.events.pop_front().expect("it has work") {
            Event::Tm(input) => {
                self.tm.step(input).into_iter().for_each(|action| self.act_for_tm(action))
            }
            Event::Cm(input) => self.step_cm(input),
            Event::Notice(tid, service, notice) if service == DATA => self.tell_data(tid, notice),
            Event::Notice(tid, _, notice) => self.tell_cm(tid, notice),
            Event::Arrival(link, peer, Message::Order(tid, order)) => {
                self.obey(link, peer, tid, order)
            }
            Event::Arrival(link, _, Message::Report(branch, report)) => {
                self.step_cm(cm::Input::Heard { link, branch, report })
            }
            Event::Send(link, message) => self.outbox.push((link, message)),
            Event::Commit(tid) => {
                self.call(Caller::Owner(tid), |call| Input::Commit { call, tid, from: OWNER })
            }
            Event::Veto(tid) => self.abort(Caller::Nobody, tid, Endpoint(2)),
            Event::Verdict(Proposal { tid, superior: Some(key), .. }, commit) => {
                self.call(Caller::Nobody, |call| Input::Decide { call, tid, key, commit })
            }
            Event::Verdict(Proposal { tid, .. }, commit) => {
                self.events.push_back(Event::Tm(Input::Proposed { tid, result: Ok(commit) }))
            }
        }
    }

    fn report(&mut self, report: wire::Report) {
        self.events.push_back(Event::Tm(Input::Report(report)));
    }

    fn answer(&mut self, tid: Tid, service: &str, answer: Answer) {
        self.report(wire::Report::Answered { tid, service: service.into(), answer });
    }

    fn call(&mut self, caller: Caller, input: impl FnOnce(Call) -> Input) {
        let call = (0..).map(Call).find(|call| !self.callers.contains_key(call)).unwrap();
        self.callers.insert(call, caller);
        self.events.push_back(Event::Tm(input(call)));
    }

    fn abort(&mut self, caller: Caller, tid: Tid, from: Endpoint) {
        self.call(caller, |call| Input::Abort { call, tid, from, failure: Some(lost()) });
    }

    fn bind(&mut self, tid: Tid) {
        let offer = self.offers.get_mut(&tid).expect("it was offered a ballot");
        let ballot = offer.ballot;
        offer.is_binding = true;
        self.call(Caller::Nobody, |call| Input::Bind { call, tid, ballot });
    }

    fn forget(&mut self, tid: Tid) {
        self.events.push_back(Event::Tm(Input::Forget { tid, from: OWNER, pid: 1 }));
    }

    fn act_for_tm(&mut self, action: Action) {
        match action {
            Action::Order(wire::Order::Seal { tid }) => self.report(wire::Report::Sealed { tid }),
            Action::Order(wire::Order::Revoke { tid, .. }) => {
                self.report(wire::Report::Revoked { tid });
                if let Some(link) = self.branches.remove(&tid) {
                    self.outbox.push((link, Message::Report(tid, Report::Died(lost()))));
                    self.report(wire::Report::OwnerGone { tid });
                }
            }
            Action::Order(wire::Order::Notify { tid, service, notice }) => {
                self.events.push_back(Event::Notice(tid, service, notice))
            }
            Action::Force { tid, record } => {
                self.written.decisions.insert(tid, record);
                self.forced.push(Event::Tm(Input::Forced { tid, result: Ok(()) }));
            }
            Action::Propose { tid, ballot } => {
                self.proposals.push(Proposal { tid, ballot, commit: true, superior: None })
            }
            Action::Release { tid } => drop(self.written.decisions.remove(&tid)),
            Action::Reply(call, reply) => match (self.callers.remove(&call).unwrap(), reply) {
                (Caller::Owner(tid), Reply::Outcome(outcome)) => {
                    self.outcome = Some(outcome);
                    self.forget(tid);
                }
                (Caller::Superior(link, tid, order), reply) => {
                    self.report_up(link, tid, order, reply)
                }
                (Caller::Nobody, _) => {}
                other => panic!("{other:?}"),
            },
            Action::Order(_) | Action::Await { .. } | Action::Reached(..) => {}
        }
    }

    fn tell_data(&mut self, tid: Tid, notice: Notice) {
        let answer = match (notice, self.working.remove(&tid)) {
            (Notice::Prepare, Some(true)) => {
                self.shipped.contains(&tid).then(|| self.bind(tid));
                self.written.data.insert(tid, false);
                Answer::Vote(Vote::Recoverable)
            }
            (Notice::Prepare, Some(false)) => Answer::Vote(Vote::ReadOnly),
            (Notice::Prepare, None) => Answer::Vote(Vote::Abort(lost())),
            (Notice::Commit, _) => {
                self.written.data.entry(tid).and_modify(|is_committed| *is_committed = true);
                Answer::Done
            }
            _ => {
                self.written.data.retain(|own, is_committed| *own != tid || *is_committed);
                Answer::Done
            }
        };
        self.answer(tid, DATA, answer);
    }

    fn tell_cm(&mut self, tid: Tid, notice: Notice) {
        match self.steps.get_mut(&tid) {
            Some(steps) if steps.current.is_some() => steps.later.push_back(notice),
            Some(steps) => {
                steps.current = Some(notice);
                let step = match notice {
                    Notice::Prepare => Step::Prepare,
                    Notice::Commit => Step::Commit,
                    _ => Step::Abort,
                };
                if let Some(&offer) = self.offers.get(&tid).filter(|_| step == Step::Prepare) {
                    self.step_cm(cm::Input::Offer { tid, offer });
                }
                self.step_cm(cm::Input::Told { tid, step });
            }
            None if notice == Notice::Prepare => {
                self.answer(tid, CM, Answer::Vote(Vote::Abort(lost())))
            }
            None => self.answer(tid, CM, Answer::Done),
        }
    }

    fn step_cm(&mut self, input: cm::Input) {
        if let cm::Input::Down { link, .. } = input {
            for (tid, _) in Vec::from_iter(self.branches.extract_if(.., |_, own| *own == link)) {
                self.report(wire::Report::OwnerGone { tid });
            }
        }
        for action in self.cm.step(input) {
            match action {
                cm::Action::Send { link, branch, order } => {
                    self.outbox.push((link, Message::Order(branch, order)))
                }
                cm::Action::Answer { tid, answer } => self.finish_step(tid, answer),
                cm::Action::Abort { tid, .. } => self.events.push_back(Event::Veto(tid)),
                cm::Action::Settle => self.call(Caller::Nobody, |call| Input::Settle { call }),
            }
        }
    }

    fn finish_step(&mut self, tid: Tid, answer: cm::Answer) {
        let Steps { current, later } = self.steps.remove(&tid).unwrap();
        matches!(answer, cm::Answer::Bound(_)).then(|| self.bind(tid));
        let answer = match (current.unwrap(), answer) {
            (Notice::Prepare, cm::Answer::Prepared(branches)) if branches.is_empty() => {
                Answer::Vote(Vote::ReadOnly)
            }
            (Notice::Prepare, cm::Answer::Prepared(branches) | cm::Answer::Bound(branches)) => {
                self.written.branches.insert(tid, branches);
                Answer::Vote(Vote::Recoverable)
            }
            (Notice::Prepare, _) => Answer::Vote(Vote::Abort(lost())),
            (Notice::Commit, cm::Answer::Failed(_) | cm::Answer::Unreached(_)) => {
                Answer::Unfinished(lost())
            }
            _ => {
                self.written.branches.remove(&tid);
                Answer::Done
            }
        };
        if self.written.branches.contains_key(&tid) {
            self.steps.insert(tid, Steps::default());
        }
        self.answer(tid, CM, answer);
        later.into_iter().for_each(|notice| self.tell_cm(tid, notice));
    }

    fn obey(&mut self, link: LinkId, peer: Key, tid: Tid, order: Order) {
        let (caller, key) = (Caller::Superior(link, tid, order), peer.to_string());
        let is_here = order != Order::Commit && self.branches.get(&tid) == Some(&link);
        is_here.then(|| self.branches.remove(&tid));
        match order {
            Order::Prepare(offer) if is_here => {
                self.offers.extend(offer.map(|offer| (tid, offer)));
                let ballot = offer.filter(|it| it.is_binding).map(|it| it.ballot);
                let superior = tm::Superior { name: String::new(), key, ballot };
                self.call(caller, |call| Input::Prepare { call, tid, from: OWNER, superior });
            }
            Order::Prepare(_) => {
                self.outbox.push((link, Message::Report(tid, Report::Voted(Vote::Abort(lost())))))
            }
            Order::Abort if is_here => self.abort(caller, tid, OWNER),
            _ => self.call(caller, |call| Input::Decide {
                call,
                tid,
                key,
                commit: order == Order::Commit,
            }),
        }
    }

    fn report_up(&mut self, link: LinkId, tid: Tid, order: Order, reply: Reply) {
        self.forget(tid);
        let report = match reply {
            Reply::Vote(Vote::Recoverable)
                if self.offers.get(&tid).is_some_and(|it| it.is_binding) =>
            {
                Report::Bound
            }
            Reply::Vote(vote) => Report::Voted(vote),
            Reply::Outcome(Outcome::Unfinished(failure)) | Reply::Failed(failure) => {
                Report::Finished(Err(failure))
            }
            // The superior forgets once it hears this, so what it has finished must be on disk.
            _ if order == Order::Commit => {
                return self
                    .forced
                    .push(Event::Send(link, Message::Report(tid, Report::Finished(Ok(())))));
            }
            _ => Report::Finished(Ok(())),
        };
        self.outbox.push((link, Message::Report(tid, report)));
    }
}
