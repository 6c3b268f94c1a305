//! A peer reaches only what is exported: by what it names, and by what it sends in its kernel's place.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use libtx::services::cm;
use libtx::services::fs::{Remote, Visit};
use libtx::{Outcome, Transaction, socket, wire};
use serde_bytes::ByteBuf;

use super::volumes::Pair;

const LOOKUP: u32 = 1;
const MKDIR: u32 = 9;
const OPEN: u32 = 14;

#[test]
fn no_path_leads_out_of_an_export() {
    let Pair { near, far, option } = &Pair::new();
    far.sh("echo secret >$SCRATCH/secret; ln -s $SCRATCH link; ln -s ../missing broken; mkdir sub $PWD-2");
    let volume = &far.volume;
    for path in ["/..", "/../scratch", "/../missing", "/link", "/broken", "-2", "/sub/../../state"]
    {
        let option = format!("-vfar:{volume}{path}=.");
        near.run(&[&option], "true").fails(125, &["on far", "is not an exported directory"]);
        near.txn(&["mount", &format!("far:{volume}{path}"), "../scratch/none"]).fails(1, &[]);
    }
    near.run(&far.on("far"), "true").fails(125, &["--allow-exec"]);
    // A link is followed on the machine of the program that follows it.
    let script = "cd $SCRATCH/far; test .. -ef $SCRATCH; rmdir sub; ln -s / sub";
    far.listen_with(&["--export", volume, "--export", &format!("{volume}/sub")]);
    near.run(&[option], script).ok();
    near.run(&[&format!("-vfar:{volume}/sub=.")], "true").fails(125, &["is not an exported"]);
    for export in ["..", "../state/cm"] {
        far.txn(&["listen", "127.0.0.1:0", "--export", export]).fails(1, &["cannot export", "key"]);
    }
}

#[test]
fn without_the_account_a_peer_makes_nothing_privileged_and_undoes_only_its_own_commits() {
    let Pair { near, far, option } = &Pair::new();
    far.sh("cp /bin/true setuid; chmod u+s setuid");
    let script = "cd $SCRATCH/far; touch plain; mkdir shared; chmod g+s shared
        for bad in 'chmod u+s plain' 'chmod g+s plain' 'mknod disk b 8 0' 'cp plain setuid' \
            'setfattr -n security.capability -v 0x01 plain'; do
            if $bad 2>/dev/null; then echo $bad; fi
        done";
    assert_eq!(near.run(&[option], script).ok(), "");
    far.listen_with(&[]);
    near.txn(&["undo"]).fails(1, &["on far", "exported"]);
    far.listen_with(&["--export", &far.volume]);
    near.txn(&["undo"]).ok();
    assert_eq!(far.sh("ls"), "setuid\n");
}

#[test]
fn an_export_that_is_withdrawn_ends_its_transactions() {
    let Pair { near, far, option } = &Pair::new();
    let mut job = near.start_run(&[option], "touch $SCRATCH/far/file; hold using");
    let _using = near.held(&mut job, "using");
    far.listen_with(&[]);
    job.wait().fails(125, &["on far", "may now do less"]);
    assert_eq!(far.sh("ls"), "");
}

/// Stands where a relay would.
struct Intruder {
    transaction: Transaction,
    line: OwnedFd,
}

impl Intruder {
    fn new(Pair { near, far, .. }: &Pair, is_mount: bool) -> Self {
        let transaction = Transaction::begin(&near.node(), &near.connect(), "test").unwrap();
        let remote = Remote { peer: "far".into(), directory: far.volume.clone().into() };
        let visit =
            Visit { ids: Some((7, 7)), lock_wait: Duration::ZERO, undoable: true, is_mount };
        let (line, _) =
            cm::visit(transaction.connection(), transaction.tid(), &remote, &visit).unwrap();
        Self { transaction, line }
    }

    fn post(&self, opcode: u32, node: u64, body: &[u8]) {
        let header = [&[0; 4][..], &opcode.to_le_bytes(), &[1; 8], &node.to_le_bytes(), &[0; 16]];
        let request = wire::encode(&(1u8, ByteBuf::from([&header.concat(), body].concat())));
        socket::send(self.line.as_fd(), &request, &[]).unwrap();
    }

    /// The first word of the reply, or the error number.
    fn ask(&self, opcode: u32, node: u64, body: &[u8]) -> Result<u64, i32> {
        self.post(opcode, node, body);
        let mut buffer = vec![0; cm::MAX_LINE_BYTES];
        loop {
            let (length, _) = socket::receive(self.line.as_fd(), &mut buffer).unwrap();
            assert!(length > 0, "the line has ended");
            match wire::decode::<(u8, ByteBuf)>(&buffer[..length]) {
                Ok((0, reply)) if reply[8..16] == [1; 8] => {
                    let word = reply
                        .get(16..24)
                        .map_or(0, |it| u64::from_le_bytes(it.try_into().unwrap()));
                    let error = i32::from_le_bytes(reply[4..8].try_into().unwrap());
                    return if error == 0 { Ok(word) } else { Err(-error) };
                }
                _ => {}
            }
        }
    }
}

#[test]
fn requests_that_no_kernel_would_send_reach_nothing_and_harm_nothing() {
    let pair @ Pair { far, .. } = &Pair::new();
    far.sh(
        "echo secret >$SCRATCH/secret; ln -s $SCRATCH link; ln -s $SCRATCH/secret tip; echo x >a",
    );
    let outside = far.tree_at("scratch");
    for is_mount in [false, true] {
        let intruder = Intruder::new(pair, is_mount);
        let root = if is_mount { 1 } else { intruder.ask(LOOKUP, 1, b"remote-0\0").unwrap() };
        for name in ["..\0", ".\0", "\0", "link/secret\0", "../scratch\0", "/\0"] {
            assert_eq!(intruder.ask(LOOKUP, root, name.as_bytes()), Err(libc::EINVAL), "{name}");
            let body = [&[0; 8], name.as_bytes()].concat();
            assert_eq!(intruder.ask(MKDIR, root, &body), Err(libc::EINVAL), "{name}");
        }
        let [link, tip] =
            [&b"link\0"[..], b"tip\0"].map(|it| intruder.ask(LOOKUP, root, it).unwrap());
        assert_eq!(intruder.ask(LOOKUP, link, b"secret\0"), Err(libc::EINVAL));
        assert_eq!(intruder.ask(OPEN, tip, &[0; 8]), Err(libc::EINVAL));
        assert_eq!(intruder.ask(OPEN, 9999, &[0; 8]), Err(libc::ESTALE));

        let mut state = u64::from(is_mount) + 1;
        let mut below = |limit: usize| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) as usize % limit
        };
        let (mut nodes, mut done) = (vec![root], 0);
        for _ in 0..3000 {
            // Each opcode with the number of words before its names. Those that can wait are left out.
            let shapes = [
                (1, 0),
                (2, 2),
                (4, 22),
                (5, 0),
                (6, 0),
                (8, 4),
                (9, 2),
                (10, 0),
                (11, 0),
                (12, 2),
                (13, 2),
                (14, 2),
                (15, 10),
                (16, 10),
                (18, 6),
                (20, 4),
                (21, 4),
                (24, 0),
                (27, 2),
                (32, 12),
                (35, 4),
                (43, 8),
                (44, 10),
                (45, 4),
                (46, 6),
                (51, 4),
            ];
            let (opcode, words) = shapes[below(shapes.len())];
            let mut body = Vec::new();
            for index in 0..words {
                let word = match (opcode, index, below(12)) {
                    (12 | 13 | 45, 0, _) => nodes[below(nodes.len())] as u32,
                    (16, 4, _) => 4,
                    // A greater length would fill the disk, as an export lets a peer do.
                    (43, 4, _) => 4096,
                    (43, 5, _) => 0,
                    (.., 0) => [u32::MAX, 0o100_644, 0o10_644, 0o755, 0o1002][below(5)],
                    (.., 1..=3) if index % 2 == 0 => 1 << below(6),
                    _ => 0,
                };
                body.extend(word.to_le_bytes());
            }
            (0..2).for_each(|_| body.extend([b"abcd"[below(4)], 0]));
            let node =
                nodes[below(nodes.len()).max(below(2) * below(nodes.len())) * below(3).min(1)];
            if opcode == 2 {
                (node != root).then(|| intruder.post(opcode, node, &body));
            } else if let Ok(found) = intruder.ask(opcode, node, &body) {
                nodes.extend(
                    (matches!(opcode, 1 | 6 | 8 | 9 | 35 | 51) && found > 0).then_some(found),
                );
                done += 1;
            }
        }
        assert!(done > 150, "only {done} got through");
        let end = wire::encode(&(4u8, true));
        socket::send(intruder.line.as_fd(), &end, &[]).unwrap();
        let outcome = intruder.transaction.commit().unwrap();
        assert!(!matches!(outcome, Outcome::Unfinished(_)), "{outcome:?}");
        far.tree_at("scratch").assert_untouched_since(&outside);
        // It may have taken the owner's right to enter the export.
        std::fs::set_permissions(far.path("volume"), PermissionsExt::from_mode(0o755)).unwrap();
        far.sh("chmod -R u+rwX .; txn recover");
    }
}
