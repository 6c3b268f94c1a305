//! Follows the machine's inputs and actions, for the usage figures and for `txn trace`. It decides nothing.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use libtx::Tid;
use libtx::services::Counters;
use libtx::services::tm::{Superior, Usage};
use libtx::trace::{Step, Tracer};
use libtx::wire::{Answer, Order, Report};

use crate::machine::{Action, Input, Milestone};

#[derive(Default)]
pub struct Observer {
    pub tracer: Tracer,
    pub usage: Usage,
    /// The top-level transaction of each child.
    tops: HashMap<Tid, Tid>,
    families: HashMap<Tid, Family>,
    /// These count children too.
    begun: u64,
    committed: u64,
    read_only: u64,
    aborted: u64,
    recovered: u64,
}

struct Family {
    began: Instant,
    servers: BTreeSet<String>,
    other_nodes: BTreeSet<u64>,
    /// `None` unless it has committed.
    is_update: Option<bool>,
}

impl Observer {
    pub fn counters(&self) -> Counters {
        let counters = [
            ("begun", self.begun),
            ("committed", self.committed),
            ("read_only", self.read_only),
            ("aborted", self.aborted),
            ("recovered", self.recovered),
        ];
        counters.map(|(name, count)| (name.into(), count)).into()
    }

    fn top_of(&self, tid: Tid) -> Tid {
        self.tops.get(&tid).copied().unwrap_or(tid)
    }

    pub fn spread(&mut self, tid: Tid, node: u64, peer: Option<String>) {
        self.families.entry(self.top_of(tid)).and_modify(|it| _ = it.other_nodes.insert(node));
        self.tracer.tell(tid, || Step::Spread { node, peer });
    }

    pub fn see_input(&mut self, input: &Input) {
        match *input {
            Input::Begin { tid, parent, pid, ref label, terms, .. } => {
                self.begun += 1;
                if let Some(parent) = parent {
                    self.tops.insert(tid, self.top_of(parent));
                } else {
                    let (began, (servers, other_nodes, is_update)) =
                        (Instant::now(), Default::default());
                    self.families.insert(tid, Family { began, servers, other_nodes, is_update });
                }
                let origin = terms.stamp.map(|stamp| stamp.origin);
                self.tracer.tell(tid, || Step::Began { parent, origin, label: label.clone(), pid });
            }
            Input::Recovered { .. } => self.recovered += 1,
            Input::Report(Report::Joined { tid, ref service, class }) => {
                let family = self.families.entry(self.top_of(tid));
                family.and_modify(|it| _ = it.servers.insert(service.clone()));
                self.tracer.tell(tid, || Step::Joined { service: service.clone(), class });
            }
            Input::Report(Report::Answered {
                tid,
                ref service,
                answer: Answer::Vote(ref vote),
            }) => {
                self.tracer
                    .tell(tid, || Step::Voted { service: service.clone(), vote: vote.clone() });
            }
            Input::Prepare { tid, superior: Superior { ballot: Some(_), .. }, .. }
            | Input::Bind { tid, .. } => self.tracer.tell(tid, || Step::Bound),
            _ => {}
        }
    }

    pub fn see_action(&mut self, action: &Action) {
        match *action {
            Action::Order(Order::Seal { tid }) => self.tracer.tell(tid, || Step::Committing),
            Action::Reached(tid, Milestone::Committed { logged }) => {
                self.committed += 1;
                self.read_only += u64::from(!logged);
                self.families.entry(tid).and_modify(|it| it.is_update = Some(logged));
                self.tracer.tell(tid, || Step::Committed);
            }
            Action::Reached(tid, Milestone::Promoted) => {
                self.committed += 1;
                self.tracer.tell(tid, || Step::Promoted);
            }
            Action::Reached(tid, Milestone::Aborted(ref failure)) => {
                self.aborted += 1;
                self.tracer.tell(tid, || Step::Aborted(failure.clone()));
            }
            Action::Order(Order::Close { tid }) => {
                self.tops.remove(&tid);
                self.families.remove(&tid).into_iter().for_each(|family| self.count(family));
                self.tracer.tell(tid, || Step::Ended);
            }
            _ => {}
        }
    }

    fn count(&mut self, Family { began, servers, other_nodes, is_update }: Family) {
        let (usage, lifetime) = (&mut self.usage, began.elapsed());
        *match is_update {
            Some(true) => &mut usage.updates,
            Some(false) => &mut usage.read_only,
            None => &mut usage.aborted,
        } += 1;
        let bound = Usage::lifetime_bounds().find(|bound| lifetime.as_micros() <= (*bound).into());
        *usage.lifetimes_us.entry(bound.unwrap_or(u64::MAX)).or_default() += 1;
        usage.all_lifetimes += lifetime;
        *usage.servers.entry(servers.len() as u64).or_default() += 1;
        *usage.machines.entry(1 + other_nodes.len() as u64).or_default() += 1;
    }
}
