//! Any frames from anyone, through the decoder and the router.

use libtx::services::{fs, lm, taskmaster, tm};
use libtx::wire::{Answer, Notice, Order};
use libtx::{Class, Vote};

use super::services::MAX_FAILED_STARTS;
use super::*;

const SERVERS: [&str; 2] = [tm::NAME, fs::NAME];
const PEERS: usize = 5;

/// Who sends, how many descriptors, and the frame. Garbage has its sender replaced.
type Steps = Vec<(u8, u8, Vec<u8>)>;

struct Node {
    router: Router<()>,
    peers: [Endpoint; PEERS],
}

impl Node {
    fn connect(&mut self, who: usize) {
        self.peers[who] = self.router.connected(who.min(3) as i32, SERVERS.get(who).copied());
    }

    fn disconnect(&mut self, who: usize) {
        self.router.disconnected(self.peers[who]);
        SERVERS.get(who).into_iter().for_each(|name| self.router.exited(name, "killed"));
    }

    /// All that the router sends must fit, and be understood by its receiver or refused.
    fn deliver(&mut self) {
        while let Some(action) = self.router.next_action() {
            let Action::Send { frame, descriptors, .. } = action else { continue };
            let bytes = wire::encode(&frame);
            assert!(
                bytes.len() <= wire::MAX_FRAME_BYTES && descriptors.len() <= wire::MAX_DESCRIPTORS
            );
            match wire::decode(&bytes).unwrap() {
                FromBroker::Request { body, .. } => {
                    wire::decode::<tm::Request>(&body).map(|it| wire::encode(&it)).ok();
                    wire::decode::<lm::Request>(&body).map(|it| wire::encode(&it)).ok();
                    wire::decode::<fs::Request>(&body).map(|it| wire::encode(&it)).ok();
                    wire::decode::<taskmaster::Request>(&body).ok();
                }
                FromBroker::Reply { result: Ok(body), .. } => {
                    wire::decode::<Result<Vec<tm::Summary>, Failure>>(&body)
                        .map(|it| wire::encode(&it))
                        .ok();
                }
                FromBroker::Reply { .. } | FromBroker::Event(_) | FromBroker::Channel { .. } => {}
            }
        }
    }
}

fn route(input: &[u8]) -> bool {
    let Ok(steps) = wire::decode::<Steps>(input) else { return false };
    let mut node = Node { router: Router::new(1, &SERVERS), peers: [Endpoint(0); PEERS] };
    (0..PEERS).for_each(|who| node.connect(who));
    for (who, descriptors, bytes) in steps {
        let who = usize::from(who) % PEERS;
        if let Ok(frame) = wire::decode(&bytes) {
            node.router.received(node.peers[who], frame, vec![(); descriptors.into()]);
        } else {
            assert!(wire::check_greeting(&bytes).is_err() || bytes.starts_with(&wire::greeting()));
            node.disconnect(who);
            node.connect(who);
        }
        node.deliver();
    }
    (0..PEERS).for_each(|who| node.disconnect(who));
    (0..MAX_FAILED_STARTS).for_each(|_| (0..SERVERS.len()).for_each(|who| node.disconnect(who)));
    node.deliver();
    assert!(node.router.activity() == Activity::Idle && node.router.asked_by.is_empty());
    true
}

#[test]
fn fuzz_wire() {
    let (tid, failure) = (Tid::new(1, 1), Failure::fault("why"));
    let register = |name: &str, class| ToBroker::Register { id: 1, service: name.into(), class };
    let ask = |name: &str, tid, body: Vec<u8>| ToBroker::Request {
        id: 2,
        service: name.into(),
        tid,
        body: body.into(),
    };
    let notify = |notice| ToBroker::Order(Order::Notify { tid, service: fs::NAME.into(), notice });
    let volume = fs::Volume { path: "/a".into(), device: 1, inode: 2, channel: 0 };
    let attach = fs::Request::Attach(fs::Attachment {
        volumes: vec![volume],
        lock_wait: Default::default(),
        mapped_ids: Some((1, 1)),
        label: "make".into(),
        base: fs::Base::Parent(tid),
        fate: fs::Fate::StayOpen { name: Some("name".into()) },
        serializable: false,
        self_contained: false,
        undoable: true,
    });
    let frames = [
        (0, register(tm::NAME, Class::NoState)),
        (1, register(fs::NAME, Class::TwoPhase)),
        (3, register("toy", Class::TwoPhase)),
        (
            2,
            ask(
                tm::NAME,
                None,
                wire::encode(&tm::Request::Begin {
                    terms: Default::default(),
                    label: "make".into(),
                    parent: None,
                }),
            ),
        ),
        (0, ToBroker::Ready),
        (1, ToBroker::Ready),
        (0, ToBroker::Order(Order::Open { tid, owner: Endpoint(3) })),
        (0, ToBroker::Response { id: 1, body: wire::encode(&Ok::<_, Failure>(tid)).into() }),
        (2, ask(fs::NAME, Some(tid), wire::encode(&attach))),
        (2, ask("toy", Some(tid), Vec::new())),
        (2, ToBroker::Channel { id: 3, service: fs::NAME.into(), tid }),
        (4, ToBroker::Processes { id: 1 }),
        (0, ToBroker::Order(Order::Seal { tid })),
        (0, notify(Notice::Prepare)),
        (1, ToBroker::Answer { tid, answer: Answer::Vote(Vote::Abort(failure.clone())) }),
        (0, ToBroker::Order(Order::Enlist { tid, service: "toy".into() })),
        (0, ToBroker::Order(Order::Revoke { tid, failure: Some(failure) })),
        (3, ToBroker::Broken { reason: "why".into() }),
        (0, ToBroker::Order(Order::Close { tid })),
        (4, ToBroker::StopIfIdle { id: 2 }),
    ];
    let steps: Steps = frames.iter().map(|(who, frame)| (*who, 1, wire::encode(frame))).collect();
    txn_fuzzer::run("wire", &[wire::encode(&steps), wire::encode(&steps[..9])], route);
}
