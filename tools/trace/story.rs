//! Gathers the events of each transaction into its story, with no I/O.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use libtx::services::tm::Summary;
use libtx::trace::{Event, Step};
use libtx::{Failure, Tid, Vote};
use serde_json::{Value, json};

/// The log manager's events come by another way than the end of their transaction, and may come after it.
pub const LINGERING: Duration = Duration::from_millis(100);

pub struct Story {
    pub tid: Tid,
    parent: Option<Tid>,
    origin: Option<Tid>,
    pub program: String,
    pid: Option<i32>,
    pub began: SystemTime,
    pub committing: Option<SystemTime>,
    pub decided: Option<SystemTime>,
    pub ended: Option<SystemTime>,
    pub participants: BTreeMap<String, Option<(Vote, SystemTime)>>,
    peers: BTreeSet<String>,
    /// Each with who waited for it, from when, and until when.
    pub forces: Vec<(String, SystemTime, SystemTime)>,
    is_bound: bool,
    outcome: Option<&'static str>,
    reason: Option<Failure>,
}

#[derive(Default)]
pub struct Stories {
    open: HashMap<Tid, Story>,
    /// Forces that have come before the beginning of their transactions, or that have none.
    strays: Vec<Event>,
}

impl Story {
    fn new(
        tid: Tid,
        parent: Option<Tid>,
        program: String,
        pid: Option<i32>,
        began: SystemTime,
    ) -> Self {
        Self {
            tid,
            parent,
            program,
            pid,
            began,
            origin: None,
            committing: None,
            decided: None,
            ended: None,
            participants: BTreeMap::new(),
            peers: BTreeSet::new(),
            forces: Vec::new(),
            is_bound: false,
            outcome: None,
            reason: None,
        }
    }

    pub fn to_json(&self) -> Value {
        let participant = |(service, vote): (&String, &Option<(Vote, _)>)| json!({"service": service, "vote": vote.as_ref().map(|(vote, _)| name_of(vote))});
        let force = |(service, asked, done): &(String, _, _)| json!({"service": service, "wait_us": micros_between(*asked, *done)});
        json!({
            "id": self.tid.number(),
            "tid": self.tid.to_token(),
            "parent": self.parent.map(Tid::number),
            "origin": self.origin.map(Tid::to_token),
            "program": self.program,
            "pid": self.pid,
            "began_us": micros_between(UNIX_EPOCH, self.began),
            "lifetime_us": self.ended.map(|ended| micros_between(self.began, ended)),
            "commit_us": self.committing.zip(self.ended).map(|(from, to)| micros_between(from, to)),
            "participants": self.participants.iter().map(participant).collect::<Value>(),
            "peers": self.peers,
            "forces": self.forces.iter().map(force).collect::<Value>(),
            "protocol": if self.is_bound { "nonblocking" } else { "two-phase" },
            "outcome": self.outcome.unwrap_or("unknown"),
            "reason": self.reason.as_ref().map(|failure| &failure.message),
        })
    }
}

impl Stories {
    /// For one that was running before the trace began.
    pub fn take_up(
        &mut self,
        Summary { tid, parent, label, owner_pid, began, participants, .. }: Summary,
    ) {
        let story = self
            .open
            .entry(tid)
            .or_insert_with(|| Story::new(tid, parent, label, owner_pid, began));
        participants
            .into_iter()
            .for_each(|service| _ = story.participants.entry(service).or_default());
    }

    pub fn hear(&mut self, event: Event) {
        let Event { time, tid, .. } = event;
        if let Step::Began { parent, origin, label, pid } = event.step {
            let story = Story { origin, ..Story::new(tid, parent, label, Some(pid), time) };
            return drop(self.open.insert(tid, story));
        }
        let Some(story) = self.open.get_mut(&tid) else {
            return self.strays.extend(matches!(event.step, Step::Forced { .. }).then_some(event));
        };
        match event.step {
            Step::Joined { service, .. } => _ = story.participants.entry(service).or_default(),
            Step::Spread { peer, .. } => story.peers.extend(peer),
            Step::Committing => story.committing = Some(time),
            Step::Voted { service, vote } => {
                _ = story.participants.insert(service, Some((vote, time)))
            }
            Step::Forced { service, asked } => story.forces.push((service, asked, time)),
            Step::Bound => story.is_bound = true,
            Step::Committed => (story.decided, story.outcome) = (Some(time), Some("committed")),
            Step::Promoted => {
                (story.decided, story.outcome) = (Some(time), Some("promoted"));
                let (peers, parent) = (story.peers.clone(), story.parent);
                parent
                    .and_then(|it| self.open.get_mut(&it))
                    .into_iter()
                    .for_each(|it| it.peers.extend(peers.clone()));
            }
            Step::Aborted(reason) => {
                (story.decided, story.outcome, story.reason) = (Some(time), Some("aborted"), reason)
            }
            Step::Ended => story.ended = Some(time),
            Step::Began { .. } => {}
        }
    }

    /// For when the manager has died, or events were missed: ends those for which `is_over` holds.
    pub fn cut_short(&mut self, now: SystemTime, is_over: impl Fn(Tid) -> bool) {
        self.open
            .values_mut()
            .filter(|it| is_over(it.tid))
            .for_each(|it| _ = it.ended.get_or_insert(now));
    }

    pub fn is_waiting(&self) -> bool {
        !self.strays.is_empty() || self.open.values().any(|story| story.ended.is_some())
    }

    /// Those that had ended by `time`, in that order.
    pub fn take_ended(&mut self, time: SystemTime) -> Vec<Story> {
        let strays = std::mem::take(&mut self.strays).into_iter();
        let strays =
            Vec::from_iter(strays.filter(|it| it.time > time || self.open.contains_key(&it.tid)));
        strays.into_iter().for_each(|event| self.hear(event));
        let ended = self.open.extract_if(|_, story| story.ended.is_some_and(|ended| ended <= time));
        let mut ended = Vec::from_iter(ended.map(|(_, story)| story));
        ended.sort_by_key(|story| story.ended);
        ended
    }
}

pub fn name_of(vote: &Vote) -> &'static str {
    match vote {
        Vote::Abort(_) => "abort",
        Vote::ReadOnly => "read-only",
        Vote::Volatile => "volatile",
        Vote::Recoverable => "recoverable",
    }
}

pub fn micros_between(from: SystemTime, to: SystemTime) -> u64 {
    to.duration_since(from).unwrap_or_default().as_micros() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_force_belongs_to_its_transaction_however_early_or_late_it_comes() {
        let (tid, at) = (Tid::new(1, 7), |micros| UNIX_EPOCH + Duration::from_micros(micros));
        let event = |micros, step| Event { time: at(micros), tid, step, missed: 0 };
        let force = |micros| event(micros, Step::Forced { service: "tm".into(), asked: at(2) });
        let began = Step::Began { parent: None, origin: None, label: "ls".into(), pid: 3 };
        let mut stories = Stories::default();
        for event in
            [force(4), event(1, began), event(6, Step::Committed), event(8, Step::Ended), force(5)]
        {
            stories.hear(event);
        }
        assert!(stories.take_ended(at(7)).is_empty());
        let told = stories.take_ended(at(8)).pop().unwrap().to_json();
        assert_eq!((&told["outcome"], &told["lifetime_us"]), (&json!("committed"), &json!(7)));
        assert_eq!(told["forces"].as_array().unwrap().len(), 2);
        assert!(!stories.is_waiting());
    }
}
