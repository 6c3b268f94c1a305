//! Any bytes as a peer's requests. The server must live, finish the commit if it votes for it, and leave
//! alone all that is outside the volume.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use libtx::Tid;
use libtx::services::fs::Visit;

use super::node::{Action, Mode, Node, Operator, Setting};
use super::outcome::volumes;
use crate::disk::simulated::{self, FAR, NEAR};
use crate::fuse::Reply;

const FILES: &str =
    "mkdir d; write d/f 0 600; write g 0 10; symlink s; mkfifo p; write +other 0 10";
const FORGET: u8 = 2;
/// The simulated disk has no locks.
const LOCKING: [u8; 3] = [31, 32, 33];

/// An input is a byte of settings, and then requests: an opcode, a node, a length and so many bytes.
fn visit(input: &[u8]) -> bool {
    let Some((&settings, mut rest)) = input.split_first() else { return false };
    let [as_root, is_root, is_trusted] = [1, 2, 4].map(|bit| settings & bit != 0);
    simulated::install(as_root);
    let mut node =
        Node::start(Setting { volumes: &[NEAR, FAR], operator: Operator::Absent }).unwrap();
    let (fill, tid) = (Action::Work(FILES.into(), Mode::NoUndo), Tid::new(1, 2));
    node.perform(&fill, Tid::new(1, 1)).and_then(|()| node.commit()).unwrap();
    let outside =
        || Vec::from_iter(volumes().into_iter().filter(|it| it.0.starts_with(FAR.as_bytes())));
    let before = outside();

    node.perform(&Action::Work(String::new(), Mode::Plain), tid).unwrap();
    let ids = (!is_root).then_some((7, 7));
    let visit = Visit { ids, lock_wait: Duration::ZERO, undoable: true, is_mount: false };
    let line = UnixDatagram::unbound().unwrap().into();
    let channel = node.session(tid).seat(line, &visit, is_trusted).unwrap();
    let (mut reply, mut done) = (Reply::default(), 0);
    while let Some((&[opcode, number, length], tail)) = rest.split_first_chunk() {
        let body;
        (body, rest) = tail.split_at(tail.len().min(length.into()));
        let mut request = [&[0; 40], body].concat();
        (request[4], request[16]) = (opcode, number);
        if opcode == FORGET {
            channel.answer(&request, &mut reply);
        } else if !LOCKING.contains(&opcode) {
            done += usize::from(channel.attempt_for_guest(&mut request, &mut reply).is_ok());
        }
    }
    drop(channel);
    if node.perform(&Action::Decide, tid).is_ok() {
        node.finish().expect("it has voted for this commit");
    }
    assert_eq!(outside(), before);
    done > 20
}

fn seed(settings: u8) -> Vec<u8> {
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    let named = |head: &[u32], names: &str| [words(head), names.into()].concat();
    let transfer = |offset, size| words(&[0, 0, offset, 0, size, 0, 0, 0, 0, 0]);
    let set = |valid, size, mode| {
        words(&[valid, 0, 0, 0, size, 0, 0, 0, 5, 0, 6, 0, 0, 0, 1, 2, 0, mode, 0, 7, 7, 0])
    };
    let acl = words(&[2, 0x7_0001, 0, 0x5_0002, 9, 0x5_0004, 0, 0x7_0010, 0, 0x20, 0]);
    // The volume is node 2, and those that are found or made follow from 4.
    let requests = [
        (1, 1, named(&[], "remote-0\0")),
        (1, 2, named(&[], "d\0")),
        (1, 4, named(&[], "f\0")),
        (1, 2, named(&[], "s\0")),
        (1, 2, named(&[], "p\0")),
        (9, 2, named(&[0o755, 0o22], "e\0")),
        (35, 8, named(&[2, 0o644, 0o22, 0], "n\0")),
        (51, 2, named(&[2, 0o644, 0o22, 0], "/\0")),
        (6, 4, named(&[], "l\0..\0")),
        (8, 4, named(&[0o10644, 0, 0o22, 0], "q\0")),
        (13, 4, named(&[10, 0], "t\0")),
        (14, 5, words(&[2, 0])),
        (15, 5, transfer(3, 20)),
        (16, 5, [transfer(590, 4), b"data".into()].concat()),
        (16, 9, [transfer(0, 4), b"more".into()].concat()),
        (43, 5, words(&[0, 0, 8, 0, 16, 0, 3, 0])),
        (46, 5, words(&[0, 0, 1, 0, 3, 0])),
        (25, 5, words(&[1, 0, 0, 0, 1, 0])),
        (4, 5, set(0b111_001, 100, 0o600)),
        (4, 4, set(0b111, 0, 0o750)),
        (21, 5, named(&[1, 0, 0, 0], "user.a\0b")),
        (21, 4, [named(&[44, 0, 0, 0], "system.posix_acl_default\0"), acl].concat()),
        (22, 5, named(&[9, 0], "user.a\0")),
        (23, 5, words(&[99, 0])),
        (24, 5, named(&[], "user.a\0")),
        (18, 5, words(&[1, 0, 2, 0, 0, 0])),
        (5, 6, Vec::new()),
        (27, 2, words(&[0, 0])),
        (44, 2, transfer(0, 4096)),
        (29, 2, words(&[0; 6])),
        (12, 2, named(&[8, 0], "d\0d\0")),
        (45, 4, named(&[2, 0, 2, 0], "f\0g\0")),
        (10, 8, named(&[], "n\0")),
        (18, 9, words(&[1, 0, 2, 0, 0, 0])),
        (FORGET, 9, words(&[1, 0])),
        (9, 2, named(&[0o700, 0], "x\0")),
        (11, 2, named(&[], "x\0")),
        (3, 7, Vec::new()),
    ];
    let encode =
        |(opcode, node, body): (u8, u8, Vec<u8>)| [vec![opcode, node, body.len() as u8], body];
    [settings].into_iter().chain(requests.into_iter().flat_map(encode).flatten()).collect()
}

#[test]
fn fuzz_guest_requests() {
    txn_fuzzer::run("guest-requests", &[0, 1, 3, 7].map(seed), visit);
}
