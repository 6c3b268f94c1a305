mod crashes;
mod fuzz;
mod simulated;

use libtx::Tid;

use self::simulated::{SECTOR_BYTES, Simulated};
use crate::disk::{Directory, Disk};
use crate::error::{Error, Result};
use crate::format::{Frame, Head, Key, Kind, SEGMENT_HEADER_BYTES, Segment, frame_bytes};
use crate::log::Log;
use libtx::ring::Ring;

const SEGMENT_BYTES: u32 = 1024;
const FIRST_FILE: &str = "0000000000000000.log";

fn key(service: &str, number: u64) -> Key {
    Key { service: service.into(), tid: Tid::new(7, number) }
}

fn open(disk: &Simulated) -> Result<Log<Simulated>> {
    let seed = disk.state().random.next();
    Log::open(disk.clone(), SEGMENT_BYTES, seed, None)
}

fn data<D: Disk>(log: &mut Log<D>, service: &str) -> Vec<Vec<u8>> {
    log.read(service).unwrap().into_iter().map(|record| record.data).collect()
}

/// What the server does for a forced append.
fn force<D: Disk>(log: &mut Log<D>, key: Key, data: &[u8]) {
    log.append(key, data).unwrap();
    assert!(log.sync().unwrap());
    log.tidy().unwrap();
}

fn segments(disk: &Simulated) -> Vec<String> {
    let names = disk.clone().list().unwrap().into_iter().map(|(name, _)| name);
    names.filter(|name| name.ends_with(".log")).collect()
}

fn complaint(disk: &Simulated) -> String {
    open(disk).err().expect("the log opened").explain("/home/lm".as_ref()).message
}

#[test]
fn the_stored_form_is_fixed() {
    let hex = |bytes: Vec<u8>| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let segment = Segment { file_bytes: 1, log: 5, start: 2, oldest: 3, salt: 4 };
    assert_eq!(
        hex(segment.encode()),
        "74786e206c6f670a01000000010000000500000000000000\
         0200000000000000030000000000000004000000d955d68f"
    );
    let frame = Frame {
        position: 1,
        durable: 2,
        oldest: 3,
        session: 4,
        previous: 5,
        kind: Kind::Fragment { first: false, last: true },
        payload_bytes: 1,
        payload_checksum: 6,
    };
    assert_eq!(
        hex(frame.encode(9, b"\xff")),
        "010000000000000002000000000000000300000000000000\
         0400000005000000020000000100000006000000b6a340e6ff00000000000000"
    );
    let head = Head { key: key("fs", 41), origin: Some(1) };
    assert_eq!(hex(head.encode()), "010000000000000007000000000000002900000000000000026673");
}

#[test]
fn a_service_reads_and_releases_only_its_own_records() {
    let disk = Simulated::default();
    let mut log = open(&disk).unwrap();
    for (service, number, data) in [("fs", 2, "a"), ("tm", 2, "b"), ("fs", 1, ""), ("fs", 2, "c")] {
        log.append(key(service, number), data.as_bytes()).unwrap();
    }
    assert_eq!(data(&mut log, "fs"), [&b"a"[..], b"", b"c"]);
    log.release(key("fs", 2)).unwrap();
    log.release(key("fs", 2)).unwrap();
    let mut log = open(&disk).unwrap();
    assert_eq!((data(&mut log, "fs"), data(&mut log, "tm")), (vec![vec![]], vec![b"b".to_vec()]));
}

#[test]
fn what_has_been_read_outlives_a_power_cut() {
    let disk = Simulated::default();
    let mut log = open(&disk).unwrap();
    log.append(key("tm", 1), b"shown").unwrap();
    assert_eq!(data(&mut log, "tm"), [b"shown"]);
    disk.cut_power_keeping(|_| false);
    assert_eq!(data(&mut open(&disk).unwrap(), "tm"), [b"shown"]);
}

#[test]
fn the_room_to_release_outlives_a_power_cut() {
    for count in 1..30 {
        let disk = Simulated::default();
        disk.state().random.0 = count;
        let mut log = open(&disk).unwrap();
        (0..count).for_each(|number| force(&mut log, key("fs", number), b""));
        disk.cut_power();
        disk.state().max_files = Some(0);
        let mut log = open(&disk).unwrap();
        (0..count).rev().for_each(|number| log.release(key("fs", number)).unwrap());
        assert_eq!(log.read("fs").unwrap(), []);
    }
}

#[test]
fn one_old_record_pins_nothing_and_steady_use_needs_two_files() {
    let disk = Simulated::default();
    let mut log = Log::open(disk.clone(), 8192, 1, None).unwrap();
    force(&mut log, key("tm", 0), b"old");
    force(&mut log, key("fs", 0), &[1; 100_000]);
    log.release(key("fs", 0)).unwrap();
    log.tidy().unwrap();
    assert!(disk.clone().list().unwrap().len() <= 2);
    disk.state().max_files = Some(2);
    for number in 1..1000 {
        force(&mut log, key("fs", number), &[2; 50]);
        log.release(key("fs", number)).unwrap();
    }
    assert_eq!(data(&mut open(&disk).unwrap(), "tm"), [b"old"]);
}

#[test]
fn a_full_disk_refuses_appends_cleanly_and_never_a_release() {
    for length in (0..1500).step_by(13) {
        let disk = Simulated::default();
        disk.state().max_files = Some(4);
        let mut log = open(&disk).unwrap();
        let mut count = 0;
        let refusal = loop {
            match log.append(key("fs", count), &vec![1; length]) {
                Ok(()) => count += 1,
                Err(error) => break error,
            }
        };
        assert!(count > 0 && matches!(refusal, Error::NoRoom(_)), "{refusal:?}");
        log.tidy().unwrap();
        let mut log = open(&disk).unwrap();
        assert_eq!(data(&mut log, "fs").len() as u64, count);
        for number in (0..count).rev() {
            log.release(key("fs", number)).unwrap();
            log.tidy().unwrap();
        }
        force(&mut log, key("fs", 0), &vec![2; length]);
        assert_eq!(data(&mut open(&disk).unwrap(), "fs"), [vec![2; length]]);
    }
}

#[test]
fn a_flipped_bit_anywhere_is_reported_or_harmless() {
    let disk = Simulated::default();
    let mut log = open(&disk).unwrap();
    let records: Vec<_> = [10, 1500, 0, 300].map(|length| vec![5; length]).into();
    records.iter().for_each(|record| force(&mut log, key("fs", 1), record));
    let mut reported = 0;
    for name in segments(&disk) {
        for offset in 0..SEGMENT_BYTES as usize {
            let disk = disk.fork();
            disk.tamper(&name, |bytes| bytes[offset] ^= 0x10);
            match open(&disk) {
                Ok(mut log) => assert_eq!(data(&mut log, "fs"), records, "{name} at {offset}"),
                Err(Error::Damaged { file, .. }) => {
                    assert_eq!(file, name);
                    reported += 1;
                }
                Err(error) => panic!("{error:?}"),
            }
        }
    }
    assert!(reported > records.concat().len());
}

#[test]
fn damage_that_comes_while_the_log_is_open_is_not_shown() {
    let disk = Simulated::default();
    let mut log = open(&disk).unwrap();
    force(&mut log, key("fs", 1), &[5; 200]);
    disk.tamper(FIRST_FILE, |bytes| bytes[200] ^= 1);
    assert!(matches!(log.read("fs"), Err(Error::Damaged { .. })));
}

#[test]
fn a_missing_short_or_newer_file_is_reported_and_nothing_is_changed() {
    let disk = Simulated::default();
    force(&mut open(&disk).unwrap(), key("fs", 1), &[5; 2500]);
    assert_eq!(segments(&disk).len(), 3);
    for name in segments(&disk) {
        let [mut missing, short, newer] = [(); 3].map(|()| disk.fork());
        missing.remove(&name).unwrap();
        short.tamper(&name, |bytes| bytes.truncate(512));
        newer.tamper(&name, |bytes| bytes[8..13].copy_from_slice(&[2, 0, 0, 0, 1]));
        for (disk, cause) in [(missing, "is missing"), (short, "512 bytes"), (newer, "format 2")] {
            disk.state().steps_left = Some(0);
            let message = complaint(&disk);
            assert!(message.contains(cause) && message.contains("/home/lm/"), "{message}");
        }
    }
}

#[test]
fn with_a_witness_no_lost_tail_older_copy_or_foreign_file_passes_for_the_log() {
    let [disk, foreign] = [1, 2].map(|seed| {
        let disk = Simulated::default();
        disk.state().random.0 = seed;
        force(&mut open(&disk).unwrap(), key("fs", 1), &[5; 2000]);
        disk
    });
    let (older, mut log) = (disk.fork(), open(&disk).unwrap());
    force(&mut log, key("tm", 1), b"commit");
    let (witness, names) = (Some(log.witness()), segments(&disk));
    let check = |disk: Simulated| match Log::open(disk, SEGMENT_BYTES, 9, witness) {
        Ok(mut log) => assert_eq!(data(&mut log, "tm"), [b"commit"]),
        Err(error) => assert!(matches!(error, Error::Damaged { .. }), "{error:?}"),
    };
    [older, foreign.fork(), Simulated::default()].into_iter().for_each(check);
    for name in &names {
        let (mixed, theirs) = (disk.fork(), foreign.fork().read(name, 0, SEGMENT_BYTES.into()));
        mixed.tamper(name, |bytes| *bytes = theirs.unwrap());
        assert!(complaint(&mixed).contains("belongs to another log"));
        for offset in (0..SEGMENT_BYTES as usize).step_by(8) {
            let wiped = disk.fork();
            wiped.tamper(name, |bytes| bytes[offset..].fill(0));
            check(wiped);
        }
    }
}

/// Of two unsynced records, the first loses a sector of its data, and is then appended again.
#[test]
fn a_dropped_record_never_comes_back() {
    let first_bytes = frame_bytes(Head::bytes(&key("fs", 1)) + 200);
    let sectors = (SEGMENT_HEADER_BYTES + first_bytes) as usize / SECTOR_BYTES;
    for lost in (3..sectors).map(|sector| sector * SECTOR_BYTES) {
        for only_that_sector in [false, true] {
            let disk = Simulated::default();
            let mut log = open(&disk).unwrap();
            log.append(key("fs", 1), &[1; 200]).unwrap();
            log.append(key("fs", 2), b"dropped").unwrap();
            disk.cut_power_keeping(|offset| offset != lost);
            let mut log = open(&disk).unwrap();
            assert_eq!(log.read("fs").unwrap(), []);
            log.append(key("fs", 1), &[1; 200]).unwrap();
            disk.cut_power_keeping(|offset| !only_that_sector || offset == lost);
            let expected = if only_that_sector { vec![] } else { vec![vec![1; 200]] };
            assert_eq!(data(&mut open(&disk).unwrap(), "fs"), expected, "sector {lost}");
        }
    }
}

fn use_a_real_directory(ring: fn() -> Option<Ring>) {
    let home = tempfile::tempdir().unwrap();
    let open = |seed| {
        let disk = Directory::open(&home.path().join("lm"), ring()).unwrap();
        Log::open(disk, crate::SEGMENT_BYTES, seed, None).unwrap()
    };
    let large: Vec<u8> = (0..3_000_000u32).map(|index| (index % 251) as u8).collect();
    let mut log = open(1);
    force(&mut log, key("tm", 1), b"small");
    force(&mut log, key("fs", 1), &large);
    let mut log = open(2);
    assert!(data(&mut log, "fs") == [large]);
    log.release(key("fs", 1)).unwrap();
    log.tidy().unwrap();
    assert!(std::fs::read_dir(home.path().join("lm")).unwrap().count() <= 2);
    let mut log = open(3);
    assert_eq!((data(&mut log, "fs"), data(&mut log, "tm")), (vec![], vec![b"small".to_vec()]));
}

#[test]
fn plain_system_calls_keep_a_real_log() {
    use_a_real_directory(|| None);
}

#[test]
fn io_uring_keeps_a_real_log() {
    use_a_real_directory(|| {
        Some(Ring::new().expect("io_uring is forbidden here: pass `--skip io_uring`"))
    });
}

#[test]
fn io_uring_reports_a_failed_write() {
    let mut ring = Ring::new().expect("io_uring is forbidden here: pass `--skip io_uring`");
    let file = tempfile::NamedTempFile::new().unwrap();
    let read_only = std::fs::File::open(file.path()).unwrap();
    let error = ring.write_all_at(&read_only, b"x", 0).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(nix::libc::EBADF));
}
