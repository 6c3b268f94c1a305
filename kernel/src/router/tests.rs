use libtx::wire::{Answer, MAX_BODY_BYTES, MAX_DESCRIPTORS, MAX_IN_FLIGHT, Notice, Order, Report};
use libtx::{Class, Process, Vote};

use super::services::MAX_FAILED_STARTS;
use super::*;

const TID: Tid = Tid::new(1, 1);
const BROKER_PID: i32 = 99;

/// An action, without what these tests do not vary.
#[derive(Debug, PartialEq)]
enum Seen {
    Request(Endpoint),
    Reply(Endpoint),
    Refused(Endpoint, Refusal),
    Told(Endpoint, Event),
    Reported(Report),
    Expelled(Endpoint),
    Start(String),
    Retire(String),
    Registered(String),
    Stop,
}
use Seen::*;

/// A node with a ready `tm` and `fs`, and a client that owns `TID`.
struct Bench {
    router: Router<char>,
    tm: Endpoint,
    fs: Endpoint,
    owner: Endpoint,
}

impl Bench {
    fn new() -> Self {
        let nobody = Endpoint(0);
        let router = Router::new(BROKER_PID, &["tm", "fs"]);
        let mut bench = Self { router, tm: nobody, fs: nobody, owner: nobody };
        assert_eq!(bench.seen(), [Start("tm".into()), Start("fs".into())]);
        bench.tm = bench.serve("tm", Class::NoState);
        bench.fs = bench.serve("fs", Class::TwoPhase);
        bench.owner = bench.client();
        assert_eq!(bench.order(Order::Open { tid: TID, owner: bench.owner }), []);
        bench
    }

    fn seen(&mut self) -> Vec<Seen> {
        let actions = std::iter::from_fn(|| self.router.next_action());
        let see = |action| match action {
            Action::Send { to, frame, .. } => match frame {
                FromBroker::Request { .. } | FromBroker::Channel { .. } => Request(to),
                FromBroker::Reply { result: Ok(_), .. } => Reply(to),
                FromBroker::Reply { result: Err(refusal), .. } => Refused(to, refusal),
                FromBroker::Event(Event::Report(report)) => Reported(report),
                FromBroker::Event(event) => Told(to, event),
            },
            Action::Expel { endpoint, .. } => Expelled(endpoint),
            Action::Start(name) => Start(name),
            Action::Retire(name) => Retire(name),
            Action::Registered(name) => Registered(name),
            Action::Stop => Stop,
        };
        actions.map(see).collect()
    }

    fn post(&mut self, from: Endpoint, frame: ToBroker) -> Vec<Seen> {
        self.router.received(from, frame, Vec::new());
        self.seen()
    }

    fn client(&mut self) -> Endpoint {
        self.router.connected(7, None)
    }

    fn register(&mut self, name: &str, class: Class) -> (Endpoint, Vec<Seen>) {
        let endpoint = self.router.connected(8, ["tm", "fs"].contains(&name).then_some(name));
        (endpoint, self.post(endpoint, ToBroker::Register { id: 1, service: name.into(), class }))
    }

    fn serve(&mut self, name: &str, class: Class) -> Endpoint {
        let (endpoint, seen) = self.register(name, class);
        assert_eq!(seen[0], Reply(endpoint));
        self.post(endpoint, ToBroker::Ready);
        endpoint
    }

    fn ask(&mut self, from: Endpoint, service: &str, tid: Option<Tid>) -> Vec<Seen> {
        self.post(from, request(service, tid, 0))
    }

    fn respond(&mut self, from: Endpoint) -> Vec<Seen> {
        self.post(from, ToBroker::Response { id: self.router.last_request, body: vec![].into() })
    }

    fn order(&mut self, order: Order) -> Vec<Seen> {
        self.post(self.tm, ToBroker::Order(order))
    }

    fn notify(&mut self, service: &str, notice: Notice) -> Vec<Seen> {
        self.order(Order::Notify { tid: TID, service: service.into(), notice })
    }

    fn hang_up(&mut self, endpoint: Endpoint) -> Vec<Seen> {
        self.router.disconnected(endpoint);
        self.seen()
    }

    fn exit(&mut self, name: &str) -> Vec<Seen> {
        self.router.exited(name, "signal 9");
        self.seen()
    }

    fn kill(&mut self, endpoint: Endpoint, name: &str) {
        self.hang_up(endpoint);
        assert_eq!(self.exit(name), [Start(name.into())]);
    }
}

fn request(service: &str, tid: Option<Tid>, bytes: usize) -> ToBroker {
    ToBroker::Request { id: 5, service: service.into(), tid, body: vec![0; bytes].into() }
}

fn joined(service: &str) -> Seen {
    Reported(Report::Joined { tid: TID, service: service.into(), class: Class::TwoPhase })
}

fn late(service: &str) -> Seen {
    Reported(Report::Late { tid: TID, service: service.into() })
}

fn too_late(sender: Endpoint) -> Seen {
    Refused(sender, Refusal::TooLate(TID))
}

#[test]
fn descriptors_and_the_senders_identity_travel_with_messages() {
    let Bench { mut router, fs, owner, .. } = Bench::new();
    router.received(owner, request("fs", None, 3), vec!['a', 'b']);
    let Some(Action::Send { frame: FromBroker::Request { id, sender, .. }, descriptors, .. }) =
        router.next_action()
    else {
        panic!("the request was not delivered");
    };
    assert_eq!((sender.endpoint, sender.pid, descriptors), (owner, 7, vec!['a', 'b']));
    router.received(fs, ToBroker::Response { id, body: vec![1].into() }, vec!['c']);
    let Some(Action::Send { to, frame: FromBroker::Reply { id, result }, descriptors }) =
        router.next_action()
    else {
        panic!("the response was not delivered");
    };
    assert_eq!((to, id, result, descriptors), (owner, 5, Ok(vec![1].into()), vec!['c']));
}

#[test]
fn receiving_a_request_makes_a_server_a_participant() {
    let mut bench = Bench::new();
    let Bench { fs, owner, .. } = bench;
    let (relay, stranger) = (bench.serve("relay", Class::NoState), bench.client());
    for sender in [relay, stranger] {
        let refused = Refused(sender, Refusal::NotParticipant(TID));
        assert_eq!(bench.ask(sender, "fs", Some(TID)), [refused]);
    }
    assert_eq!(bench.ask(owner, "relay", Some(TID)), [Request(relay)]);
    assert_eq!(bench.ask(relay, "fs", Some(TID)), [joined("fs"), Request(fs)]);
    assert_eq!(bench.ask(owner, "fs", Some(TID)), [Request(fs)]);
    bench.order(Order::Close { tid: TID });
    assert_eq!(bench.ask(owner, "fs", Some(TID)), [Refused(owner, Refusal::NotParticipant(TID))]);
}

#[test]
fn after_the_seal_only_a_server_that_is_answering_reaches_state() {
    let mut bench = Bench::new();
    let Bench { tm, fs, owner, .. } = bench;
    let store = bench.serve("store", Class::TwoPhase);
    bench.ask(owner, "fs", Some(TID));
    assert_eq!(bench.order(Order::Seal { tid: TID }), [Reported(Report::Sealed { tid: TID })]);
    assert_eq!(bench.ask(owner, "fs", Some(TID)), [too_late(owner)]);
    assert_eq!(bench.ask(fs, "store", Some(TID)), [too_late(fs)]);
    assert_eq!(bench.ask(fs, "tm", Some(TID)), [Request(tm)]);
    bench.notify("fs", Notice::Prepare);
    assert_eq!(bench.ask(fs, "store", Some(TID)), [joined("store"), Request(store)]);
    let answer = Answer::Vote(Vote::Volatile);
    let answered = Report::Answered { tid: TID, service: "fs".into(), answer: answer.clone() };
    assert_eq!(bench.post(fs, ToBroker::Answer { tid: TID, answer }), [Reported(answered)]);
    assert_eq!(bench.ask(fs, "store", Some(TID)), [too_late(fs)]);
}

#[test]
fn a_request_for_a_server_that_was_asked_to_prepare_is_reported_once() {
    let mut bench = Bench::new();
    let store = bench.serve("store", Class::TwoPhase);
    bench.ask(bench.owner, "fs", Some(TID));
    bench.ask(bench.owner, "store", Some(TID));
    bench.order(Order::Seal { tid: TID });
    bench.notify("fs", Notice::Prepare);
    bench.notify("store", Notice::Prepare);
    assert_eq!(bench.ask(store, "fs", Some(TID)), [late("fs"), too_late(store)]);
    assert_eq!(bench.ask(store, "fs", Some(TID)), [too_late(store)]);
}

#[test]
fn work_that_is_still_queued_at_the_seal_is_reported_before_it() {
    let mut bench = Bench::new();
    let (slow, _) = bench.register("slow", Class::TwoPhase);
    assert_eq!(bench.ask(bench.owner, "slow", Some(TID)), []);
    let sealed = Reported(Report::Sealed { tid: TID });
    assert_eq!(
        bench.order(Order::Seal { tid: TID }),
        [late("slow"), too_late(bench.owner), sealed]
    );
    let up = Reported(Report::ServerUp { service: "slow".into() });
    assert_eq!(bench.post(slow, ToBroker::Ready), [up]);
}

#[test]
fn a_revoked_transaction_reaches_no_state_and_its_owner_is_told() {
    let mut bench = Bench::new();
    let Bench { tm, fs, owner, .. } = bench;
    bench.serve("store", Class::TwoPhase);
    bench.ask(owner, "fs", Some(TID));
    let failure = Failure::fault("why");
    assert_eq!(
        bench.order(Order::Revoke { tid: TID, failure: Some(failure.clone()) }),
        [Told(owner, Event::Aborted { tid: TID, failure }), Reported(Report::Revoked { tid: TID })]
    );
    bench.order(Order::Seal { tid: TID });
    bench.notify("fs", Notice::Abort);
    assert_eq!(bench.ask(fs, "store", Some(TID)), [too_late(fs)]);
    assert_eq!(bench.ask(fs, "tm", Some(TID)), [Request(tm)]);
}

#[test]
fn a_restarted_server_cannot_rejoin() {
    let mut bench = Bench::new();
    let Bench { fs, owner, .. } = bench;
    bench.ask(owner, "fs", Some(TID));
    let died = || Refused(owner, Refusal::ServerDied("fs".into()));
    let down = Reported(Report::ServerDown { service: "fs".into() });
    assert_eq!(bench.hang_up(fs), [down, died(), Retire("fs".into())]);
    assert_eq!(bench.exit("fs"), [Start("fs".into())]);
    let successor = bench.serve("fs", Class::TwoPhase);
    assert_eq!(bench.ask(owner, "fs", Some(TID)), [died()]);
    let refused = Refused(successor, Refusal::NotParticipant(TID));
    assert_eq!(bench.ask(successor, "tm", Some(TID)), [refused]);
    assert_eq!(bench.ask(owner, "fs", None), [Request(successor)]);
}

#[test]
fn a_dead_owner_is_reported_even_if_it_died_before_the_opening() {
    let mut bench = Bench::new();
    assert_eq!(bench.hang_up(bench.owner), [Reported(Report::OwnerGone { tid: TID })]);
    let tid = Tid::new(1, 2);
    let opened = bench.order(Order::Open { tid, owner: bench.owner });
    assert_eq!(opened, [Reported(Report::OwnerGone { tid })]);
}

#[test]
fn a_new_manager_starts_afresh() {
    let mut bench = Bench::new();
    let Bench { tm, fs, owner, .. } = bench;
    bench.ask(owner, "fs", Some(TID));
    bench.notify("fs", Notice::Prepare);
    let seen = bench.hang_up(tm);
    assert!(matches!(seen[0], Told(to, Event::Aborted { tid: TID, .. }) if to == owner));
    assert_eq!(seen[1..], [Told(fs, Event::ManagerLost), Retire("tm".into())]);
    bench.exit("tm");
    let (tm, seen) = bench.register("tm", Class::NoState);
    assert_eq!(seen, [Reply(tm), Reported(Report::ServerUp { service: "fs".into() })]);
    bench.tm = tm;
    assert_eq!(bench.ask(owner, "fs", Some(TID)), [Refused(owner, Refusal::NotParticipant(TID))]);
    bench.notify("fs", Notice::Abort);
    let stale = ToBroker::Answer { tid: TID, answer: Answer::Vote(Vote::Recoverable) };
    assert_eq!(bench.post(fs, stale), []);
    let done = Report::Answered { tid: TID, service: "fs".into(), answer: Answer::Done };
    let seen = bench.post(fs, ToBroker::Answer { tid: TID, answer: Answer::Done });
    assert_eq!(seen, [Reported(done)]);
}

#[test]
fn names_that_are_reserved_taken_or_odd_are_refused() {
    let mut bench = Bench::new();
    bench.serve("store", Class::TwoPhase);
    bench.kill(bench.fs, "fs");
    let client = bench.client();
    for name in ["fs", "tm", "store", "broker", "", "..", "a/b", "a\x1b", &"x".repeat(65)] {
        let frame = ToBroker::Register { id: 1, service: name.into(), class: Class::NoState };
        let refusal = Refusal::NameUnavailable(shorten(name));
        assert_eq!(bench.post(client, frame), [Refused(client, refusal)]);
    }
    let unknown = Refused(client, Refusal::NoSuchService("nothing".into()));
    assert_eq!(bench.ask(client, "nothing", None), [unknown]);
}

#[test]
fn a_peer_that_breaks_the_protocol_harms_only_itself() {
    let mut bench = Bench::new();
    bench.ask(bench.owner, "fs", Some(TID));
    for frame in [
        ToBroker::Order(Order::Close { tid: TID }),
        ToBroker::Response { id: bench.router.last_request, body: vec![].into() },
        ToBroker::Answer { tid: TID, answer: Answer::Done },
        ToBroker::Ready,
        ToBroker::Broken { reason: String::new() },
    ] {
        let offender = bench.client();
        assert_eq!(bench.post(offender, frame), [Expelled(offender)]);
        assert_eq!(bench.post(offender, ToBroker::Stop), []);
    }
    assert_eq!(bench.respond(bench.fs), [Reply(bench.owner)]);
    assert_eq!(bench.post(bench.owner, ToBroker::Stop), [Stop]);
}

#[test]
fn a_broken_server_gives_its_reason_and_is_tried_again_when_asked() {
    let mut bench = Bench::new();
    let owner = bench.owner;
    bench.kill(bench.fs, "fs");
    assert_eq!(bench.ask(owner, "fs", None), []);
    let (fs, _) = bench.register("fs", Class::TwoPhase);
    bench.post(fs, ToBroker::Broken { reason: "no disk".into() });
    bench.hang_up(fs);
    let broken = Refusal::ServerBroken { service: "fs".into(), reason: "no disk".into() };
    assert_eq!(bench.exit("fs"), [Refused(owner, broken)]);
    assert_eq!(bench.ask(owner, "fs", None), [Start("fs".into())]);
    let (fs, _) = bench.register("fs", Class::TwoPhase);
    let up = Reported(Report::ServerUp { service: "fs".into() });
    assert_eq!(bench.post(fs, ToBroker::Ready), [up, Request(fs)]);
}

#[test]
fn only_a_server_that_never_gets_ready_is_given_up() {
    let mut bench = Bench::new();
    for _ in 0..2 * MAX_FAILED_STARTS {
        bench.kill(bench.fs, "fs");
        bench.fs = bench.serve("fs", Class::TwoPhase);
    }
    bench.kill(bench.fs, "fs");
    bench.ask(bench.owner, "fs", None);
    for _ in 1..MAX_FAILED_STARTS {
        assert_eq!(bench.exit("fs"), [Start("fs".into())]);
    }
    let seen = bench.exit("fs");
    let [Refused(_, Refusal::ServerBroken { reason, .. })] = &seen[..] else { panic!("{seen:?}") };
    assert!(reason.contains("signal 9"), "{reason}");
}

#[test]
fn messages_and_queues_are_bounded() {
    let mut bench = Bench::new();
    let Bench { fs, owner, .. } = bench;
    let too_large = || [Refused(owner, Refusal::TooLarge)];
    assert_eq!(bench.post(owner, request("fs", None, MAX_BODY_BYTES + 1)), too_large());
    bench.router.received(owner, request("fs", None, 0), vec!['d'; MAX_DESCRIPTORS + 1]);
    assert_eq!(bench.seen(), too_large());
    for _ in 0..MAX_IN_FLIGHT {
        assert_eq!(bench.ask(owner, "fs", None), [Request(fs)]);
    }
    assert_eq!(bench.ask(owner, "fs", None), [Refused(owner, Refusal::Busy)]);
    assert_eq!(bench.respond(fs), [Reply(owner)]);
    assert_eq!(bench.ask(owner, "fs", None), [Request(fs)]);

    // Leaving and coming back does not get round the limit.
    for _ in MAX_IN_FLIGHT..Load::MAX_ASKED_BY_PROCESS.messages {
        let visitor = bench.client();
        assert_eq!(bench.ask(visitor, "fs", None), [Request(fs)]);
        bench.hang_up(visitor);
    }
    let last = bench.client();
    assert_eq!(bench.ask(last, "fs", None), [Refused(last, Refusal::Busy)]);
    assert_eq!(bench.respond(fs), []);
    assert_eq!(bench.ask(last, "fs", None), [Request(fs)]);
}

#[test]
fn a_crowded_service_refuses_greedy_processes_first_and_the_nodes_own_last() {
    let mut bench = Bench::new();
    let Bench { tm, fs, .. } = bench;
    let mut admitted = Vec::new();
    while admitted.last() != Some(&0) {
        let client = bench.router.connected(100 + admitted.len() as i32, None);
        admitted.push((0..).take_while(|_| bench.ask(client, "fs", None) == [Request(fs)]).count());
        bench.hang_up(client);
    }
    assert_eq!(admitted.iter().sum::<usize>(), Load::MAX_OWED.messages);
    admitted.dedup();
    assert_eq!(admitted, [MAX_IN_FLIGHT, Load::MODEST.messages, 0]);
    assert_eq!(bench.ask(tm, "fs", None), [Request(fs)]);
}

#[test]
fn a_server_that_leaves_too_many_notices_unanswered_is_expelled() {
    let mut bench = Bench::new();
    let mute = bench.serve("mute", Class::TwoPhase);
    for _ in 0..super::transactions::MAX_UNANSWERED_NOTICES {
        assert!(matches!(bench.notify("mute", Notice::Abort)[..], [Told(..)]));
    }
    assert_eq!(bench.notify("mute", Notice::Abort)[0], Expelled(mute));
}

#[test]
fn the_list_of_processes_waits_for_a_starting_server() {
    let mut bench = Bench::new();
    bench.kill(bench.fs, "fs");
    assert_eq!(bench.post(bench.owner, ToBroker::Processes { id: 1 }), []);
    let fs = bench.router.connected(31, Some("fs"));
    let frame = ToBroker::Register { id: 1, service: "fs".into(), class: Class::TwoPhase };
    bench.router.received(fs, frame, Vec::new());
    let Some(Action::Send { frame: FromBroker::Reply { result: Ok(body), .. }, .. }) =
        bench.router.actions.pop_back()
    else {
        panic!("there was no list");
    };
    let list = wire::decode::<Result<Vec<Process>, Failure>>(&body).unwrap().unwrap();
    let list: Vec<_> = list.iter().map(|process| (&*process.name, process.pid)).collect();
    assert_eq!(list, [("broker", BROKER_PID), ("fs", 31), ("tm", 8)]);
}

#[test]
fn the_node_is_idle_only_when_nothing_is_outstanding() {
    let mut bench = Bench::new();
    bench.ask(bench.owner, "fs", Some(TID));
    bench.hang_up(bench.owner);
    assert_eq!(bench.router.activity(), Activity::Wanted);
    bench.order(Order::Close { tid: TID });
    assert_eq!(bench.router.activity(), Activity::Busy);
    bench.respond(bench.fs);
    assert_eq!(bench.router.activity(), Activity::Idle);
    bench.notify("fs", Notice::Abort);
    assert_eq!(bench.router.activity(), Activity::Busy);
    bench.post(bench.fs, ToBroker::Answer { tid: TID, answer: Answer::Done });
    assert_eq!(bench.router.activity(), Activity::Idle);
    bench.client();
    assert_eq!(bench.router.activity(), Activity::Wanted);
}
